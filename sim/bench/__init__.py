"""The bench: SUMO, controllers, edge agents and a coordinator, stepped together one second at a time."""
