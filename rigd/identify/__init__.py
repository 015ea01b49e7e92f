"""Models from measured data, by output-error fits."""
