"""Datagrams out of the files that other tools record: pcap, pcapng, and on-board units' logs.

These are read here, not by a library, because the input is a stranger's and may be a pipe. dpkt believes any
length that it reads and knows only a pcapng's first interface, and Scapy is far too large for a roadside computer.
The tests read files that both of them wrote.
"""

from protocols.capture.reader import HEAD_BYTES, CaptureReader, Packet, is_capture

__all__ = ["HEAD_BYTES", "CaptureReader", "Packet", "is_capture"]
