"""The shipped tank and heater, written as a user would write them."""

TANK = {
    "type": "equations",
    "inputs": {"inlet": "%", "outlet": "%"},
    "outputs": {"pressure": "kPa", "flow": "m3/h"},
    "parameters": {
        "volume": 0.0215,
        "supply_pressure": 377,
        "ambient_pressure": 101,
        "kv_inlet": 1.2e-6,
        "kv_outlet": 3.82e-6,
    },
    "initial": {"pressure": 101},
    "values": {
        "speed": "sqrt(8314.4 * 298.15 / 29)",
        "above": "max(pressure - ambient_pressure, 0)",
        "fill": "kv_inlet * inlet / 100 * sqrt(max(pressure * (supply_pressure - pressure), 0))",
        "vent": "kv_outlet * outlet / 100 * sqrt(ambient_pressure * above)",
        "flow": "36 * kv_outlet * speed * outlet * sqrt(above / ambient_pressure)",
    },
    "rates": {"pressure": "(fill - vent) * speed / volume"},
}

HEATER = {
    "type": "equations",
    "inputs": {"heater": "V", "flow": "L/h", "feed_temperature": "degC"},
    "outputs": {"temperature": "degC"},
    "parameters": {"volume": 1.0, "gain": 200},
    "initial": {"a": 15, "b": 15, "c": 15, "temperature": 15},
    "delays": {"heater": 6},
    "values": {"through": "4 * flow / volume / 3600", "heat": "gain * heater / (volume * 4186)"},
    "rates": {
        "a": "through * (feed_temperature - a) + heat",
        "b": "through * (a - b) + heat",
        "c": "through * (b - c) + heat",
        "temperature": "through * (c - temperature) + heat",
    },
    "flow": 60,
    "feed_temperature": 15,
}
