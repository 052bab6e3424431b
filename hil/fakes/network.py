"""`network`, with a home router that keeps everything on loopback."""

STA_IF, AP_IF = 0, 1


class Router:
    def __init__(self) -> None:
        self.up = True
        self.password: str | None = None
        """None lets any in."""
        self.joins = 0
        self.hostname = ""
        self.name: str | None = None
        self.settings: dict[str, object] = {}
        """What the board has set on its radios, and under "open" whether its access point is."""


router = Router()


def hostname(name: str) -> None:
    router.hostname = name


class WLAN:
    """A radio that, once it has failed to join, stays stuck until it is switched off."""

    def __init__(self, interface: int) -> None:
        self._interface, self._reason = interface, 201
        self._active = self._joined = self._stuck = False

    def active(self, on: bool) -> None:
        self._active = on
        if self._interface == AP_IF:
            router.settings["open"] = on
        if not on:
            self._joined = self._stuck = False

    def connect(self, name: str, password: str) -> None:
        if not self._active:
            raise OSError("Wifi Not Started")
        router.joins += 1
        found = router.up and router.name in (None, name)
        self._joined = router.name in (None, name) and router.password in (None, password)
        self._reason = 1001 if found else 201

    def config(self, **settings: object) -> None:
        if not self._active:
            raise OSError("Wifi Invalid Mode")
        router.settings.update(settings)

    def status(self, what: str = "") -> int:
        return -58 if what else self._reason

    def scan(self) -> list[tuple[bytes, bytes, int, int, int, bool]]:
        names = b"<b>next door", b"", b"\xff", (router.name or "home").encode()
        return [(name, b"", 1, 10 * at - 90, 3, False) for at, name in enumerate(names)]

    def isconnected(self) -> bool:
        self._stuck = self._stuck or not router.up
        return self._joined and not self._stuck

    def ifconfig(self) -> tuple[str, str, str, str]:
        return "127.0.0.1", "255.0.0.0", "127.0.0.1", "127.0.0.1"
