"""What a node tells of the targets that it probes, made by hand."""

from ncsd.limits import DEAD_AFTER
from ncsd.wire.duties import DutyReport, ability
from tests.records import report_of, samples_of

ICMP = ability("icmp", ipv6=False)


def duty_report(found, able=ICMP, declined=()):
    """``found`` has, for each duty, its RTT or None, and its losses in a row.

    The checksum is that of no orders, so that every reply has all the duties.
    """
    probed, declined = (tuple(duty.identity for duty in each) for each in (found, declined))
    links = {duty: rtt_ms for duty, (rtt_ms, _) in found.items() if rtt_ms}
    links |= {duty: None for duty, (_, failures) in found.items() if failures >= DEAD_AFTER}
    return report_of(
        links,
        targets=DutyReport(able=able, checksum=2**40, probed=probed, declined=declined),
        **samples_of((duty, failures) for duty, (_, failures) in found.items()),
    )
