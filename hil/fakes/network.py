"""`network`, with a home router that keeps everything on loopback."""

STA_IF = 0


class Router:
    def __init__(self) -> None:
        self.up = True
        self.password: str | None = None
        """None lets any in."""
        self.joins = 0
        self.hostname = ""


router = Router()


def hostname(name: str) -> None:
    router.hostname = name


class WLAN:
    """A radio that, once it has failed to join, stays stuck until it is switched off."""

    def __init__(self, interface: int) -> None:
        self._active = self._joined = self._stuck = False

    def active(self, on: bool) -> None:
        self._active = on
        if not on:
            self._joined = self._stuck = False

    def connect(self, name: str, password: str) -> None:
        if not self._active:
            raise OSError("Wifi Not Started")
        router.joins += 1
        self._joined = router.password in (None, password)

    def isconnected(self) -> bool:
        self._stuck = self._stuck or not router.up
        return self._joined and not self._stuck

    def ifconfig(self) -> tuple[str, str, str, str]:
        return "127.0.0.1", "255.0.0.0", "127.0.0.1", "127.0.0.1"
