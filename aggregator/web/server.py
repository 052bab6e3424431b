"""Serve the web application on threads of its own."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from waitress.server import create_server

from aggregator.errors import InputError
from aggregator.service.loop import Service
from aggregator.web.app import make_app
from aggregator.web.limits import MOST_FILE_BYTES

_log = logging.getLogger(__name__)


@contextmanager
def dashboard(service: Service) -> Iterator[str]:
    """Gives its address."""
    host, port = service.config.dashboard.host, service.config.dashboard.port
    proxy, forwarded = service.config.dashboard.trusted_proxy, "x-forwarded-for x-forwarded-proto"
    behind: dict[str, Any] = {"trusted_proxy": proxy, "trusted_proxy_headers": forwarded}
    try:
        server: Any = create_server(
            make_app(service),
            host=host.replace("localhost", "127.0.0.1"),
            port=port,
            # waitress refuses this much from the headers alone, before any of it is stored.
            max_request_body_size=MOST_FILE_BYTES + 1,
            max_request_header_size=16_384,
            channel_timeout=30,
            asyncore_use_poll=True,
            ident="thermoflock",
            **(behind if proxy else {}),
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"the dashboard cannot listen on {host}:{port} ({error}). Change dashboard.host or "
            "dashboard.port in thermoflock.toml."
        ) from None
    threading.Thread(target=server.run, daemon=True).start()
    address = (
        f"http://{f'[{host}]' if ':' in host else host}:{getattr(server, 'effective_port', port)}"
    )
    _log.info("dashboard", extra={"fields": {"address": address}})
    try:
        yield address
    finally:
        server.task_dispatcher.shutdown(timeout=1)
        server.trigger.pull_trigger(server.close)
