"""How a program declares its settings, and what else it is given to work with."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future
from math import inf, nan
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar, overload

from aggregator import released_names
from aggregator.inputs.documents import Section
from aggregator.models.events import CONTROL_SHARE, Event
from aggregator.models.homes import Homes
from aggregator.models.tariffs import Tariff
from aggregator.planning.day_ahead import Cap
from aggregator.planning.estimate import FleetEstimate
from aggregator.planning.outlook import Outlook
from aggregator.programs.ability import Ability

MOST_KW = 1e9
"""No fleet comes near this, so a setting beyond it is a typing mistake."""


class Settings(Section):
    """A program's settings are the fields of a subclass, and are declared nowhere else.

    Each is a number, a `Literal` of words or both. Its `title` labels it in the dashboard's form;
    its `description` is the help of its `simulate` option. One without a default must be given.
    """

    limit_key: ClassVar[str] = ""
    """The setting that takes a utility's limit on power, if there is one."""

    @classmethod
    def conflict(cls, given: Mapping[str, Any], spell: Callable[[str], str] = str) -> str | None:
        """Why these cannot be given together. `spell` gives a name as the user would type it."""
        return None

    def fleet_cap_kw(self, other_kw: float | None = None) -> float | None:
        """The power that the fleet has to stay under, if these settings name one.

        `other_kw` is the feeder's other load, where that is measured.
        """
        return None

    def warnings(self, fleet: Ability) -> list[str]:
        """What these settings ask that this fleet cannot give."""
        return []


class _AtOnce(Executor):
    def submit(self, function: Callable[..., Any], /, *given: Any, **named: Any) -> Future[Any]:
        future = Future[Any]()
        try:
            future.set_result(function(*given, **named))
        except Exception as error:
            future.set_exception(error)
        return future


def no_signal(time_s: int) -> float:
    return nan


class Setup:
    """What the operator gives a program. None of it is about a particular home."""

    regulation: Callable[[int], float] = no_signal
    """The grid's signal at a time, from -1 to 1, where positive cuts load. NaN if it is stale."""

    def __init__(self, sample: Homes, outlook: Outlook, largest_kw: float, **given: Any) -> None:
        """`given` holds the program's settings, and `regulation` if it follows a signal."""
        self.sample = sample
        """Homes of the kind that the fleet is thought to hold."""
        self.estimate = FleetEstimate.of(sample)
        """`Steering` replaces it as each round begins. It outlasts the programs, so each takes over
        from the state that the last one left."""
        self.outlook = outlook
        self.largest_kw = largest_kw
        """The largest unit admitted. Reports are clipped to it and the noise grows with it."""
        self.regulation = given.pop("regulation", no_signal)
        self.settings = given
        """Those that the operator has given, by name. They may change between rounds."""
        self.coming_caps: list[Cap] = []
        """Those of the orders and the schedule in the next twelve hours, and the feeder's own."""
        self.feeder_cap_kw = inf
        """What the feeder's own cap leaves for the homes just now, under any program."""
        self.events: Sequence[Event] = ()
        self.control_share = CONTROL_SHARE
        self.stand_by = False
        """Whether the next control group is watched even with no event in view."""
        self.surveys = False
        """Whether the fleet is asked each hour what it can give an event."""
        self.needed_s = inf
        """From when the fleet is to be steered, so as to be ready for other terms."""
        self.tariff: Tariff | None = None
        """What the members pay, if it is known."""
        self.solver: Executor = _AtOnce()
        """Where plans are solved. The service's is a thread, so that no round waits for one."""
        self.may_plan: Callable[[], bool] = lambda: True
        """Asked before a plan is begun. Where many feeders want one at once, some wait a round."""


class _HasSetup(Protocol):
    setup: Setup


_Model = TypeVar("_Model", bound=Settings, covariant=True)


class SettingsOf(Generic[_Model]):
    """Declares a program's settings: `settings = SettingsOf(MarketSettings)`.

    `self.settings` is then the values in force, with defaults for those that were not given.
    """

    def __init__(self, model: type[_Model]) -> None:
        self.model = model
        self._unset = released_names.unset_settings(model.model_fields)

    def of(self, given: dict[str, Any]) -> _Model:
        """`given` was checked where the operator gave it, so it is not checked again."""
        return self.model.model_construct(**self._unset | given)

    @overload
    def __get__(self, program: None, owner: type) -> Self: ...
    @overload
    def __get__(self, program: _HasSetup, owner: type) -> _Model: ...
    def __get__(self, program: _HasSetup | None, owner: type) -> Self | _Model:
        return self if program is None else self.of(program.setup.settings)
