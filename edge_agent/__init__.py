"""The roadside agent: it forecasts queues and carries plans to the controller."""
