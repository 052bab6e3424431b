import json
from pathlib import Path

import pytest

from device.hardware import storage

CUT_AT_EVERY_WRITE = """
import json, os, vfs
from device.hardware import storage

class Flash:
    def __init__(self, data, writes_left=-1):
        self.data, self.left = bytearray(data), writes_left
    def put(self, at, data):
        # The write that the cut falls in is torn, and none follows it.
        if self.left:
            self.left -= 1
            data = data if self.left else data[: len(data) // 2]
            self.data[at : at + len(data)] = data
        return 0 if self.left else -5
    def readblocks(self, block, buffer, at=0):
        at += 4096 * block
        buffer[:] = self.data[at : at + len(buffer)]
    def writeblocks(self, block, buffer, at=0):
        return self.put(4096 * block + at, bytes(buffer))
    def ioctl(self, order, block):
        if order == 6:
            return self.put(4096 * block, b"\\xff" * 4096)
        return {4: 12, 5: 4096}.get(order, 0)

def on(flash, action):
    vfs.mount(vfs.VfsLfs2(flash), "/flash")
    try:
        return action("/flash/settings")
    except OSError:
        return "cut"
    finally:
        vfs.umount("/flash")

flash = Flash(b"\\xff" * 4096 * 12)
vfs.VfsLfs2.mkfs(flash)
on(flash, lambda name: storage.save(name, [0]))
seen = []
for version in range(1, 25):
    body = [version] * (1 if version % 2 else 150)
    for writes in range(1, 1000):
        cut, found = Flash(flash.data, writes), []
        on(cut, lambda name: storage.save(name, body))
        notice = on(Flash(cut.data), lambda name: storage.load(name, found.extend))
        seen.append([notice, found[0] - version if found else None])
        if cut.left:
            break
    flash = Flash(cut.data)
print(json.dumps(seen))
"""


@pytest.fixture(autouse=True)
def _on_flash(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load():
    found = []
    return storage.load("settings", found.append), found


def test_a_power_cut_at_any_write_to_littlefs_leaves_the_old_or_the_new(micropython):
    seen = json.loads(micropython(CUT_AT_EVERY_WRITE))
    assert len(seen) > 200
    assert {tuple(outcome) for outcome in seen} == {("", -1), ("", 0)}


def test_a_first_start_has_nothing_and_no_notice():
    assert load() == ("", [])


def test_any_changed_byte_or_lost_tail_gives_the_spare_copy_and_a_notice():
    storage.save("settings", {"cool_c": 23})
    good = Path("settings.dat").read_bytes()
    for at in range(len(good) - 1):
        for damaged in good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]:
            Path("settings.dat").write_bytes(damaged)
            assert load() == ("settings restored", [{"cool_c": 23}])


def test_a_later_version_is_not_guessed_at(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", 2)
        storage.save("settings", {"cool_c": 23})
    assert load() == ("settings lost", [])
