"""The live swarm: many real daemons in one process, on loopback sockets, in an emulated world."""
