"""Sensors and switches that speak MQTT: Tasmota, Shelly, Zigbee2MQTT, ESPHome and their like."""
