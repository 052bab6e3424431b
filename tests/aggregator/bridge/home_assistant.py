"""Home Assistant's core, run by its own Python: FOLDER, the broker's port, a free port, the units.

Each line on stdin is JSON: an entity to show, or a service to call on one. Its `hass` command would
load the front end and analytics, so this uses calls that are internal to the pinned version.
"""

import asyncio
import json
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components.network import util
from homeassistant.config import async_process_ha_core_config
from homeassistant.setup import async_setup_component


async def start(folder, broker_port, own_port, units):
    Path(folder, "configuration.yaml").touch()
    # It would find its own address by aiming a socket at a public one.
    util.async_get_source_ip = lambda _: "127.0.0.1"
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config = {"http": {"server_host": ["127.0.0.1"], "server_port": int(own_port)}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    await async_setup_component(hass, "homeassistant", config)
    await async_process_ha_core_config(hass, {"unit_system": units})
    for component in "network", "http", "mqtt":
        await async_setup_component(hass, component, config)
    await hass.async_start()
    if not hass.config_entries.async_entries("mqtt"):
        flows = hass.config_entries.flow
        begun = await flows.async_init("mqtt", context={"source": "user"})
        broker = {"broker": "127.0.0.1", "port": int(broker_port)}
        await flows.async_configure(begun["flow_id"], broker)
    return hass


async def main():
    hass = await start(*sys.argv[1:])
    while line := await asyncio.to_thread(sys.stdin.readline):
        entity, service, data = json.loads(line)
        if service:
            data["entity_id"] = entity
            await hass.services.async_call(entity.split(".")[0], service, data, blocking=True)
        state = hass.states.get(entity)
        print(json.dumps({"state": state.state, **state.attributes} if state else {}), flush=True)
    await hass.async_stop()


asyncio.run(main())
