"""What a Measurement Set says that imaging does not need, but a new set of the same data does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channels:
    """So many consecutive channels, of all the bands together, with one width and one window."""

    count: int
    width: float  # Hz
    window: int  # its place in `Details.windows`


@dataclass(frozen=True)
class Period:
    """From the integration at `start`, in MS seconds, until the next period."""

    start: float
    interval: float  # seconds
    scan: int


@dataclass(frozen=True)
class Antenna:
    number: int  # its row in the ANTENNA table; those of later sets come after the first's
    station: str = ""
    mount: str = ""
    feeds: str = ""  # a letter for each receptor, such as RL
    angles: tuple[float, ...] = ()  # of the receptors, in radians


@dataclass(frozen=True)
class Details:
    hands: tuple[str, ...]  # the correlations that the first Stokes plane was made of
    antennas: tuple[Antenna, ...]  # in the order of their names
    windows: tuple[str, ...]  # the spectral windows' names
    channels: tuple[Channels, ...]
    periods: tuple[Period, ...]

    def check(self, antennas: int, channels: int) -> None:
        """Raises ValueError unless they describe so many antennas and channels."""
        if not (
            sorted(own.number for own in self.antennas) == list(range(antennas))
            and sum(own.count for own in self.channels) == channels
            and all(own.count > 0 and 0 <= own.window < len(self.windows) for own in self.channels)
            and all(abs(own.scan) < 2**31 for own in self.periods)
            and self.periods
        ):
            raise ValueError("its antennas, channels or times contradict each other")
