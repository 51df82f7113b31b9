"""Wire formats and links: J2735, NTCIP, MQTT messages and event logs."""
