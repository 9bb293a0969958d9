"""The live swarm: many real daemons on loopback sockets, in an emulated world."""
