"""What generated code calls: casts, parser errors and hash algorithms."""

import binascii
import zlib
from functools import reduce


class ParserError(Exception):
    """Its argument is the name or the number of one of the program's errors."""


def within(index, size):
    if not 0 <= index < size:
        raise ParserError("StackOutOfBounds")
    return index


def peek(data, at, offset, width):
    end = at + (offset + width + 7) // 8
    if end > len(data):
        raise ParserError("PacketTooShort")
    return int.from_bytes(data[at:end]) >> (-(offset + width) % 8) & (1 << width) - 1


def two_comp_mod(value, width):
    half = 1 << width - 1
    return (value + half) % (2 * half) - half


def sat_cast(value, width):
    half = 1 << width - 1
    return max(-half, min(half - 1, value))


def usat_cast(value, width):
    return max(0, min((1 << width) - 1, value))


def csum16(value, bits):
    """Since 2**16 is 1 modulo 0xffff, the remainder is the one's complement sum of the words."""
    return 0xFFFF - ((value << -bits % 16) % 0xFFFF or (0xFFFF if value else 0))


def _bytes(value, bits):
    return (value << -bits % 8).to_bytes((bits + 7) // 8)


def crc16(value, bits):
    remainder = 0
    for byte in _bytes(value, bits):
        remainder ^= byte
        for _ in range(8):
            remainder = remainder >> 1 ^ (0xA001 if remainder & 1 else 0)
    return remainder


def crc32(value, bits):
    return zlib.crc32(_bytes(value, bits))


def crcCCITT(value, bits):
    return binascii.crc_hqx(_bytes(value, bits), 0xFFFF)


def identity(value, bits):
    return int.from_bytes(_bytes(value, bits)[:8])


def xor16(value, bits):
    value <<= -bits % 16
    return reduce(int.__xor__, (value >> shift & 0xFFFF for shift in range(0, bits, 16)), 0)
