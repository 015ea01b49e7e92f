"""Model predictive control: in each sample one filter step, one linearisation and one small QP."""
