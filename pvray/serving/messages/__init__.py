"""The bodies of requests and answers. They are also what the store and the outbox keep of a forecast."""
