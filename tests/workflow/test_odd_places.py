"""Machines and names that differ from the usual ones."""

from tred_stages.settings.load import load_settings, parse_assignments


def test_a_scan_on_the_command_line_may_list_null():
    given = parse_assignments(["scan.readout.threshold=30,null"])
    assert load_settings(given).scan == {"readout.threshold": [30, None]}
