"""What the controller is and shows. No other part of the edge speaks SNMP."""
