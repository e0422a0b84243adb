"""The first record of a changelog, which says what its state was built with."""

from typing import Any

import msgspec

from kairosis_stream.errors import InputError, shown
from kairosis_stream.service.changelog import START_AFRESH, unpack
from kairosis_stream.service.rules import Rules

KEY_PREFIX = b"manifest/"


class Manifest(msgspec.Struct, frozen=True):
    group: str
    input_topic: str
    partitions: int
    partitioner: str
    rules: dict[str, Any]

    def check(self, key: bytes | None, value: bytes | None, topic: str) -> None:
        """Refuse to go on unless the first record of the changelog `topic` agrees with this manifest."""
        if not (key and key.startswith(KEY_PREFIX) and value):
            raise InputError(
                f"the topic {topic} does not begin like a changelog of kairosis serve: "
                f"give an unused --changelog-topic, or {START_AFRESH}"
            )
        stored = unpack(value, msgspec.msgpack.Decoder(Manifest))
        check_partitions(self.input_topic, self.partitions, stored.partitions)
        ours, theirs = self._flags(), stored._flags()
        differences = [
            _difference(name, ours[name], theirs[name]) for name in ours if ours[name] != theirs[name]
        ]
        if differences:
            raise InputError(
                f"the settings differ from those of the state stored in {topic} ({'; '.join(differences)}): "
                f"use the stored settings, or {START_AFRESH}"
            )

    def _flags(self) -> dict[str, Any]:
        # Through Rules, which fills in the defaults of settings that are newer than the stored state.
        rules = Rules.from_dict(self.rules).to_dict()
        wiring = {"group": self.group, "input_topic": self.input_topic, "partitioner": self.partitioner}
        flags = {**wiring, **rules.pop("settings"), **rules}
        del flags["full_pass"]  # It changes no result.
        return flags


def _difference(name: str, here: object, there: object) -> str:
    flag = "--" + name.replace("_", "-")
    if isinstance(here, dict) or isinstance(there, dict):
        return f"{flag} has other content"
    return f"{flag} is {shown(here)} here but {shown(there)} there"


def check_partitions(input_topic: str, found: int, stored: int) -> None:
    if found != stored:
        raise InputError(
            f"the topic {input_topic} has {found} partitions, but the stored state has {stored}, "
            "so questions would move away from their state: copy the events, keyed by question, "
            "to a new topic, and serve that with a new --group and a new --output-topic"
        )
