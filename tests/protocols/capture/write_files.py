"""How the captures in files/ were made: by Scapy 2.8 and dpkt 1.9.8, which the tests themselves do not need.

Each holds the three BSMs of tests/cases/radio/clean.hex, 0.1 s apart.
"""

from pathlib import Path

import dpkt
from scapy import all as s

HERE = Path(__file__).parent
BSMS = [bytes.fromhex(line) for line in (HERE.parents[1] / "cases/radio/clean.hex").read_text().split()]
START_S = 1_772_452_800
ETHERNET = s.Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
IP4, IP6 = s.IP(src="192.0.2.1", dst="192.0.2.2"), s.IPv6(src="2001:db8::1", dst="2001:db8::2")
UDP = s.UDP(sport=40_000, dport=4040)
RADIO = s.Dot11(type=2, subtype=8) / s.Dot11QoS()


def wsmp(bsm):
    return b"\x03\x00\x20" + bytes([len(bsm)]) + bsm


def ethernet(kind):
    return s.Ether(src=ETHERNET.src, dst=ETHERNET.dst, type=kind)


def write(name, frames_of, **options):
    """`frames_of` is given a BSM and its number."""
    frames = []
    for number, bsm in enumerate(BSMS):
        for frame in frames_of(bsm, number):
            frame.time = START_S + number / 10
            frame.sniffed_on = frame.name
            frames.append(frame)
    (s.wrpcapng if name.endswith("ng") else s.wrpcap)(str(HERE / "files" / name), frames, **options)


def main():
    (HERE / "files").mkdir(exist_ok=True)
    write("big-endian-nanoseconds.pcap", lambda b, _: [ETHERNET / IP4 / UDP / b], endianness=">", nano=True)
    write("two-vlan-tags.pcap", lambda b, _: [ETHERNET / s.Dot1AD() / s.Dot1Q(vlan=7) / IP4 / UDP / b])
    write("ipv6-options.pcap", lambda b, _: [ETHERNET / IP6 / s.IPv6ExtHdrHopByHop() / UDP / b])
    write("linux-cooked.pcap", lambda b, _: [s.CookedLinux() / IP4 / UDP / b])
    write("linux-cooked-2.pcap", lambda b, _: [s.CookedLinuxV2() / IP6 / UDP / b])
    write("loopback.pcap", lambda b, _: [s.Loopback() / IP4 / UDP / b], linktype=0)
    write("raw-ip.pcap", lambda b, _: [IP4 / UDP / b], linktype=101)
    write("wsmp-ethernet.pcap", lambda b, _: [ethernet(0x88DC) / wsmp(b)])
    write("wsmp-radiotap.pcap", lambda b, _: [s.RadioTap() / RADIO / s.LLC() / s.SNAP(code=0x88DC) / wsmp(b)])
    write("wsmp-802.11.pcap", lambda b, _: [RADIO / (b"\x88\xdc" + wsmp(b))])
    write("ipv4-fragments.pcap", lambda b, _: s.fragment(ETHERNET / IP4 / UDP / b, 16)[::-1])
    write(
        "ipv6-fragments.pcap",
        lambda b, n: [ETHERNET / f for f in s.fragment6(IP6 / s.IPv6ExtHdrFragment(id=n) / UDP / b, 72)],
    )
    write("two-interfaces.pcapng", lambda b, n: [(s.CookedLinux() if n == 1 else ETHERNET) / IP4 / UDP / b])
    write(
        "among-others.pcapng",
        lambda b, _: [ETHERNET / IP4 / s.TCP(), ETHERNET / IP4 / UDP / b, ethernet(0x806) / bytes(28)],
    )
    with (HERE / "files/by-dpkt.pcapng").open("wb") as file:
        writer = dpkt.pcapng.Writer(file)
        for number, bsm in enumerate(BSMS):
            writer.writepkt(bytes(ETHERNET / IP4 / UDP / bsm), START_S + number / 10)


if __name__ == "__main__":
    main()
