"""A device behind a ZMQ socket: the controller, its client, and the protocol between them."""
