"""The HTTP service: its server, routes, access, errors and schemas."""
