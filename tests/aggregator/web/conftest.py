from contextlib import ExitStack
from functools import partial

import pytest

from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.models.clock import Clock
from aggregator.mqtt.processes import free_port
from aggregator.service.loop import Service
from aggregator.service.setting_up import set_up_service
from tests.console import Console


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    fleet = FleetFolder.create(tmp_path_factory.mktemp("web") / "fleet", port=free_port())
    set_up_service(fleet, "UTC")
    with Service(fleet, Clock()) as service:
        yield service


@pytest.fixture(scope="module")
def bearer(service):
    return {"Authorization": f"Bearer {Access(service.fleet).new_token('tests')}"}


@pytest.fixture
def new_console(tmp_path):
    with ExitStack() as stack:
        yield partial(Console, stack, tmp_path)


@pytest.fixture
def console(new_console):
    return new_console()
