"""The address that a node gives the fleet."""

import pytest


async def test_a_node_on_the_servers_machine_advertises_what_others_can_reach(network):
    hub = await network.machine().server()
    await hub.node("local", "127.0.0.1", listen="0.0.0.0:7401")
    await network.lists("local", "127.0.0.1:7401")
    remote = await network.machine().node("remote")
    await network.lists("local", f"{hub.v4}:7401")
    await remote.measures(hub)
    await hub.reports()


@pytest.mark.parametrize("options", [{"listen": "127.0.0.1:7401"}, {"advertise": "localhost"}])
async def test_loopback_is_reported_once_the_fleet_has_another_machine(network, options, caplog):
    hub = await network.machine().server()
    await hub.node("local", "127.0.0.1", **options)
    await hub.until(lambda status: status.node.positioned and not status.problems)
    await network.machine().node("remote")
    await hub.until(lambda s: any("loopback" in problem.message for problem in s.problems))
    assert "loopback" in caplog.text


async def test_a_new_address_is_advertised_though_no_heartbeat_fails(network, caplog):
    mover, _ = await network.fleet(2)
    mover.space.ip("address add 10.77.0.200/32 dev eth0")
    mover.space.ip("route replace 10.77.0.0/24 dev eth0 src 10.77.0.200")
    await network.lists(mover.name, "10.77.0.200:7401")
    assert "server is down" not in caplog.text


async def test_a_host_that_is_renumbered_is_found_again(network):
    mover, other = await network.fleet(2)
    mover.space.ip(f"address del {mover.v4}/24 dev eth0")
    mover.space.ip("address add 10.77.0.200/24 dev eth0")
    await network.lists(mover.name, "10.77.0.200:7401")
    await other.until(lambda s: [r.loss for r in s.node.references] == [0])
    await mover.reports()


@pytest.mark.slow
async def test_an_address_of_the_other_family_is_advertised_when_it_comes(network, monkeypatch):
    monkeypatch.setattr("ncsd.node.fleet.whereabouts._INTERFACES_KEPT_S", 0)
    hub = await network.machine("46").server()
    late = await network.machine("4").node("late")
    six = await network.machine("6").node("six", f"[{hub.v6}]")
    await six.reports("references-unreachable")
    late.space.ip(f"address add {late.v6}/64 dev eth0 nodad")
    await six.measures(late)


async def test_a_node_on_the_servers_machine_is_the_same_host_after_a_restart(network, tmp_path):
    hub = await network.machine().server()
    options = {"listen": "0.0.0.0:7401", "state_dir": tmp_path / "node"}
    await hub.node("local", "127.0.0.1", **options)
    remote = await network.machine().node("remote")
    await network.lists("local", f"{hub.v4}:7401")
    await hub.measures(remote)
    await hub.stop()
    await remote.stop()  # so that no peer shows it a way out
    await hub.node("local", "127.0.0.1", **options)
    assert (await hub.until(lambda s: s.node.registered)).node.address == f"{hub.v4}:7401"
