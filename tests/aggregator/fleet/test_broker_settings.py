from tests.cohorts import make_fleet


def test_mosquitto_has_the_same_settings_with_its_acl_plugin(tmp_path):
    """The options are those of Mosquitto 2.1's ChangeLog.txt and plugins/acl-file/plugin.c."""
    folder = make_fleet(tmp_path / "fleet", 1)[0].path.resolve() / "broker"
    settings = {path.name: path.read_text().splitlines() for path in folder.glob("mosq*.conf")}
    old, new = settings["mosquitto.conf"], settings.get("mosquitto-plugin.conf", [])
    assert [line for line in new if line not in old] == [
        "global_plugin mosquitto_acl_file.so",
        f"plugin_opt_acl_file {folder}/mosquitto.acl",
    ]
    assert [line for line in old if line not in new] == [f"acl_file {folder}/mosquitto.acl"]
