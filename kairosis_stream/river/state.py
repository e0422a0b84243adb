"""What the estimators share: a crowd behind river's flat parameters, and pickles that hold versioned bytes."""

from typing import Any, NamedTuple, TypeVar

import msgspec

from kairosis_stream.core.envelope import Format
from kairosis_stream.crowd.crowd import Crowd
from kairosis_stream.errors import InputError, shown
from kairosis_stream.methods.settings import Settings
from kairosis_stream.methods.table import MethodChoice

State = TypeVar("State")


class StateFormat(NamedTuple):
    envelope: Format

    def pack(self, state: object) -> bytes:
        return self.envelope.seal(msgspec.msgpack.encode(state))

    def unpack(self, data: bytes, kind: type[State]) -> State:
        try:
            return msgspec.msgpack.decode(self.envelope.unseal(data), type=kind)
        except msgspec.DecodeError as error:
            raise self.envelope.damaged(error) from None


def new_crowd(method: MethodChoice, settings: dict[str, Any]) -> Crowd:
    for name in settings.keys() - Settings.__struct_fields__:
        raise InputError(f"{shown(name)} is no setting: give any of {', '.join(Settings.__struct_fields__)}")
    return Crowd(method, Settings(**settings))


def chosen_settings(crowd: Crowd, names: list[str]) -> dict[str, Any]:
    """The settings that the user gave, as validated. River clones an estimator from these."""
    return {name: getattr(crowd.settings, name) for name in names}
