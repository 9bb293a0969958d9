"""What is done to the compose fleet, and what must then be true of it."""

import json
import time

from tools.compose_check.project import ask, eventually, request, require, run, step
from tools.compose_check.stand_in import IMAGE

_REPLICAS = 6
_SCALED = 20


def _names(count):
    return {f"node-{index + 1}" for index in range(count)}


def _nodes(**options):
    return [host for host in ask("/v1/hosts", **options)["hosts"] if not host["target"]]


def _rtts_ms(names, **options):
    """Every RTT among the hosts, once they are the whole fleet and all of them are well."""

    def check():
        listed = {host["name"] for host in _nodes(**options)}
        require(listed == names, f"the fleet is {sorted(listed)}")
        # In a synthetic world the gateway is next door to every continent, so it has no position.
        [target] = ask("/v1/targets", **options)["targets"]
        require(target["answering"] and not target["problem"], f"the target is {target}")
        matrix = ask("/v1/matrix", body=json.dumps({"hosts": sorted(names)}).encode(), **options)
        rtts = [rtt for i, row in enumerate(matrix["rtt_ms"]) for rtt in row[:i] + row[i + 1 :]]
        require(all(rtt and rtt > 0 for rtt in rtts), f"not every pair has an RTT: {matrix}")
        problems = ask("/v1/status", **options)["problems"]
        require(not problems, f"problems: {problems}")
        return rtts

    return eventually(check)


def _inspect(field, *subjects):
    return run("docker", "inspect", f"--format={{{{{field}}}}}", *subjects).split()


def _healthy(project, *services):
    containers = [each for service in services for each in project.containers(service)]
    states = _inspect(".State.Health.Status", *containers)
    require(set(states) == {"healthy"}, f"the containers are {states}")


def _fresh(**options):
    """Hosts that a server only remembers get old; those that call it do not."""
    ages = [host["age_s"] for host in _nodes(**options)]
    uptime_s = ask("/v1/status", **options)["uptime_s"]
    require(ages and max(ages) < min(uptime_s, 10), f"the hosts were last heard {ages} s ago")


def plain(project):
    with project.up():
        _first_queries(project)
        with step(f"scale to {_SCALED}"):
            project.compose("up", "--detach", "--scale", f"node={_SCALED}")
            rtts = sorted(_rtts_ms(_names(_SCALED)))
            eventually(lambda: _healthy(project, "server", "node"))
        print(f"    the median RTT is {rtts[len(rtts) // 2]} ms")
        _kill_nodes(project)
        _restart_server(project)


def _first_queries(project):
    with step("a distance, with no token"):
        answer = eventually(lambda: ask("/v1/distance", **{"from": "node-1", "to": "node-2"}))
        require(answer["rtt_ms"] > 0, str(answer))
    with step("the page, and the command in a container"):
        _rtts_ms(_names(_REPLICAS))
        require(request("/")[0] == request("/page/static/main.js")[0] == 200, "no page")
        require(len(ask("/page/overview")["spots"]) > 1, "no map")
        require("node-2" in project.execute("server", "ncsd", "nearest", "node-1"), "no node-2")
    with step("not root, and no write without the token"):
        require(project.execute("node", "id", "-u") != "0", "the node is root")
        require(request("/v1/fleet/leave", body=b"{}")[0] == 401, "a write was let in")
    [image] = _inspect(".Image", project.containers("server")[0])
    built, base = map(int, _inspect(".Size", image, IMAGE))
    print(f"    the image adds {(built - base) / 1e6:.0f} MB to its base")


def _kill_nodes(project):
    last = project.containers("node")[-1]
    with step("a killed node leaves the fleet, and comes back when started"):
        run("docker", "kill", last)
        _rtts_ms(_names(_SCALED - 1))
        run("docker", "start", last)
        _rtts_ms(_names(_SCALED))
    with step("a node that is killed and made anew takes its name over"):
        run("docker", "rm", "--force", last)
        project.compose("up", "--detach", "--scale", f"node={_SCALED}")
        eventually(lambda: _healthy(project, "node"))
        _rtts_ms(_names(_SCALED))


def _restart_server(project):
    nodes, token = project.containers("node"), project.execute("server", "cat", _token("fleet"))
    with step("nodes answer while the server is down"):
        project.compose("kill", "server")
        asked = "ncsd", "rtt", "node-2", "--json", "--url=127.0.0.1:7401"
        require(json.loads(project.execute("node", *asked))["rtt_ms"] > 0, "no RTT")
    with step("a new server container has the fleet and the token from its volumes"):
        run("docker", "pause", *nodes)  # so that it cannot learn the fleet from them
        project.compose("up", "--detach", "--no-deps", "--force-recreate", "tokens", "server")
        hosts = eventually(_nodes)
        run("docker", "unpause", *nodes)
        require(len(hosts) == _SCALED, f"it remembers {len(hosts)} hosts")
        require(project.execute("server", "cat", _token("fleet")) == token, "the token changed")
    with step("the nodes come back to it, and again after a restart"):
        eventually(_fresh)
        project.compose("restart", "server")
        eventually(_fresh)
        _rtts_ms({host["name"] for host in hosts})


def _token(name):
    return f"/etc/ncsd/tokens/{name}"


def world(project):
    project.add("-f", "deploy/compose/world.yml")
    with project.up(), step("the RTTs are a world's"):
        rtts = _rtts_ms(_names(_REPLICAS))
        require(max(rtts) > 50, f"the longest RTT is {max(rtts)} ms")
        eventually(lambda: require(ask("/page/overview")["synthetic"], "not marked as synthetic"))


def redis(project):
    project.add("-f", "deploy/compose/redis.yml", "--env-file", "deploy/compose/read-token.env")
    with project.up():
        token = project.execute("server", "cat", _token("read"))
        with step("both servers have the fleet, for the read token only"):
            for port in 7400, 7402:
                _rtts_ms(_names(_REPLICAS), port=port, token=token)
                require(request("/v1/hosts", port=port)[0] == 401, "a read was let in")
                refused = request("/v1/fleet/leave", port=port, token=token, body=b"{}")
                require(refused[0] == 403, "the read token may write")
        with step("Redis restarts"):
            project.compose("restart", "redis")
            _rtts_ms(_names(_REPLICAS), token=token)
        with step("the first server is killed, and the nodes keep their leases with the second"):
            project.compose("kill", "server")
            time.sleep(25)
            _fresh(port=7402, token=token)
            _rtts_ms(_names(_REPLICAS), port=7402, token=token)


SCENARIOS = {"plain": plain, "world": world, "redis": redis}
