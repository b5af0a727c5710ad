"""The options that make a problem of a channel: noise, power, limits, interferers and users."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from rician_opt.cli.options import option
from rician_opt.errors import InputError
from rician_opt.files.decoding import parse_number

_NOISE, _POWER, _USERS = "Noise", "Power and limits", "Several users"


@dataclass(frozen=True)
class LinkOptions:
    snr_db: Annotated[
        list[str] | None, option(_NOISE, "One SNR, or several as in -5,5,15.", metavar="DB")
    ] = None
    noise_variance: Annotated[float | None, option(_NOISE, "In place of the SNR.")] = None
    noise_covariance: Annotated[
        Path | None,
        option(_NOISE, "A file with that of coloured noise, in place of either.", metavar="FILE"),
    ] = None
    interferer: Annotated[
        list[str] | None,
        option(
            _NOISE,
            "An interferer's channel, and its power; 1 by default. Repeatable.",
            metavar="FILE[=POWER]",
        ),
    ] = None
    power: Annotated[
        float | None, option(_POWER, "The trace of Q, or each user's; 1 by default.")
    ] = None
    antenna_power: Annotated[
        list[str] | None,
        option(_POWER, "The most on any antenna, or on each as in 0.5,0.3,0.", metavar="POWER"),
    ] = None
    limit: Annotated[
        list[str] | None,
        option(
            _POWER,
            "tr(C Q) is at most BOUND, for the matrix C in FILE. Repeatable.",
            metavar="FILE=BOUND",
        ),
    ] = None
    user: Annotated[
        list[str] | None,
        option(
            _USERS,
            "A user's channel, and its own power. Give it for each user.",
            metavar="FILE[=POWER]",
        ),
    ] = None
    weights: Annotated[
        list[str] | None,
        option(_USERS, "Of the users' rates, as in 1,2. Equal by default.", metavar="W"),
    ] = None

    @property
    def files(self) -> list[Path | None]:
        named = (*(self.interferer or ()), *(self.limit or ()), *(self.user or ()))
        return [self.noise_covariance, *(_file_and_number(entry)[0] for entry in named)]

    def entries(self) -> dict[str, Any]:
        """Those that were given, under the keys of a scenario."""
        given: dict[str, Any] = {
            "snr_db": _numbers("--snr-db", self.snr_db, "-5,5,15"),
            "noise_variance": self.noise_variance,
            "noise_covariance": self.noise_covariance and self.noise_covariance.absolute(),
            "interferers": list(map(_sender, self.interferer or ())),
            "power": self.power,
            "antenna_power": _numbers("--antenna-power", self.antenna_power, "0.5,0.3,0"),
            "limits": list(map(_limit, self.limit or ())),
            "users": list(map(_sender, self.user or ())),
            "weights": _numbers("--weights", self.weights, "1,2"),
        }
        return {key: value for key, value in given.items() if value not in (None, [])}


def _numbers(flag: str, words: list[str] | None, example: str) -> float | list[float] | None:
    if not words:
        return None
    found = []
    for word in re.split(r"[,;\s]+", " ".join(words).strip(" ,")):
        if (number := parse_number(word)) is None or number.imag:
            raise InputError(f"{flag} takes numbers, as in {example}; found {word!r}")
        found.append(number.real)
    return found[0] if len(found) == 1 else found


def _file_and_number(entry: str) -> tuple[Path, float | None]:
    name, _, text = entry.rpartition("=")
    if (
        name
        and not Path(entry).exists()
        and (number := parse_number(text.strip())) is not None
        and not number.imag
    ):
        return Path(name).absolute(), number.real
    return Path(entry).absolute(), None


def _sender(entry: str) -> dict[str, Any]:
    path, power = _file_and_number(entry)
    return {"file": path} | ({} if power is None else {"power": power})


def _limit(entry: str) -> dict[str, Any]:
    path, bound = _file_and_number(entry)
    if bound is None:
        raise InputError(f"--limit takes FILE=BOUND, as in neighbour.csv=0.01; found {entry!r}")
    return {"matrix": path, "bound": bound}
