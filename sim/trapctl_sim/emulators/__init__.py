"""SCPI emulators of real instruments, on loopback sockets, alone or as a rack."""
