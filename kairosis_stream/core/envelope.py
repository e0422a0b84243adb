"""The wrapper of every binary format: an 8-byte name, a version, the payload, and a SHA-256 of them all."""

import hashlib
import struct
from typing import NamedTuple, TypeVar

import msgspec

from kairosis_stream.errors import InputError, shown

_HEADER = struct.Struct("<8sH")
_DIGEST_SIZE = 32

State = TypeVar("State")


class Format(NamedTuple):
    magic: bytes
    version: int
    description: str

    def seal(self, payload: bytes) -> bytes:
        body = _HEADER.pack(self.magic, self.version) + payload
        return body + hashlib.sha256(body).digest()

    def unseal(self, data: bytes) -> bytes:
        """The payload, if the data is whole, of this format, and no newer than this release."""
        if not isinstance(data, bytes | bytearray | memoryview) or data[:8] != self.magic:
            start = bytes(data[:16]) if isinstance(data, bytes | bytearray | memoryview) else data
            raise InputError(
                f"data that starts {shown(start)} is not {self.description}: give one that was saved as such"
            )
        body = memoryview(data)[:-_DIGEST_SIZE]
        if len(body) < _HEADER.size or hashlib.sha256(body).digest() != data[-_DIGEST_SIZE:]:
            raise self.damaged("its checksum does not match")
        version = _HEADER.unpack_from(body)[1]
        if version > self.version:
            raise InputError(
                f"this is {self.description} of version {version}, newer than the {self.version} that this "
                "release reads: upgrade kairosis-stream"
            )
        return bytes(body[_HEADER.size :])

    def pack(self, state: object) -> bytes:
        """Seal a structure, as MessagePack."""
        return self.seal(msgspec.msgpack.encode(state))

    def unpack(self, data: bytes, kind: type[State]) -> State:
        try:
            return msgspec.msgpack.decode(self.unseal(data), type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise self.damaged(error) from None

    def damaged(self, reason: object) -> InputError:
        return InputError(f"this is {self.description}, but damaged ({reason}): restore it from a copy")
