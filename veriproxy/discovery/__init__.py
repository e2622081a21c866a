"""What the frames in PacketIn and PacketOut messages show: the links between switches, and storms. No I/O."""
