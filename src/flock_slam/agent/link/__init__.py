"""The agent's end of the link: what waits to be sent and acknowledged."""
