"""Living with polkit, logind, other uses of the machine's devices, and strangers' SSIDs."""

import csv
import time

import pytest

from tests.vm import laptop, machine
from tests.vm.laptop import COLD_ALWAYS, SHORT_SLOT_S, SLOT_S, events, network, within_slots
from tests.vm.machine import run, wait_for, write

pytestmark = pytest.mark.usefixtures("installed")


def test_row17_without_the_polkit_rule_one_error_names_it():
    run("mv /usr/share/polkit-1/rules.d/50-smartexp3d.rules /root; systemctl restart polkit")
    laptop.start(switching=COLD_ALWAYS)
    time.sleep(2 * SLOT_S)
    (error,) = run("journalctl -u smartexp3d -p err -o cat").splitlines()
    assert "50-smartexp3d.rules" in error
    assert (laptop.unit("NRestarts"), laptop.uplink()) == ("0", "Slow")

    run("mv /root/50-smartexp3d.rules /usr/share/polkit-1/rules.d")
    within_slots(8, lambda: laptop.uplink() in ("Medium", "Fast"))


def test_the_polkit_rule_grants_two_actions():
    def granted(user):
        listing = run(f"runuser -u {user} -- nmcli --terse general permissions")
        return {line.removesuffix(":yes") for line in listing.split() if line.endswith(":yes")}

    assert granted("smartexp3d") - granted("nobody") == {
        "org.freedesktop.NetworkManager.network-control",
        "org.freedesktop.NetworkManager.wifi.scan",
    }


def test_row19_a_suspend_costs_its_slot_and_nothing_else():
    laptop.keep_profiles("Slow")
    laptop.start()
    run("smartexp3ctl probe")
    run("systemd-run --on-active=3 --timer-property=AccuracySec=1 systemctl suspend")
    wait_for(lambda: "suspended" in machine.monitor("info status"), 60)
    time.sleep(5 * SLOT_S)  # longer than the watchdog waits
    machine.monitor("system_wakeup")
    wait_for(machine.answers, 60)
    run("world broadcast Slow")  # the access point slept too
    laptop.wait_until_online(slots=6)
    laptop.let_slots_pass(2)

    assert laptop.unit("NRestarts") == "0"
    slow = network(name="Slow", state="in-use", health="alive")
    assert min(slow["recent_mbps"]) > 2
    assert not events("problem", code="link-dead")


@pytest.mark.parametrize(
    "services", ["NetworkManager", "dbus polkit wpa_supplicant NetworkManager"]
)
def test_row19_it_carries_on_after_a_restart_of(services):
    laptop.start_on_wifi_with_phone()
    process = laptop.unit("MainPID")
    run(f"for service in {services}; do systemctl restart $service; done")
    within_slots(8, lambda: network(name="Fast", state="in-use") and laptop.uplink() == "Fast")
    laptop.fail_over_to_phone()
    assert laptop.unit("MainPID") == process


def test_row19_jumps_of_the_clock_refill_no_budget():
    def spent_bytes():
        return laptop.status()["budgets"]["unmetered"]["spent_bytes"]

    laptop.keep_profiles("Slow")
    laptop.start(slot_seconds=SHORT_SLOT_S)
    run("smartexp3ctl probe")
    before = spent_bytes()
    assert before > 0
    for jump in ("-3 days", "+3 days"):
        run(f"date --set '{jump}'")
        laptop.let_slots_pass(2)
        assert spent_bytes() >= before
    assert laptop.unit("NRestarts") == "0"


def test_row22_hotspots_bridge_ports_and_container_networks_are_left_alone():
    run("""
        ip netns exec spare iw phy phy4 set netns 1
        ip link add eth0 type veth peer name far netns spare
        ip -n spare link set far up
        ip link add docker0 up type bridge
        ip address add 192.0.2.129/28 dev docker0
        nmcli connection add type bridge ifname br0 con-name Bridge stp no \\
            ipv4.method manual ipv4.addresses 192.0.2.145/28 ipv6.method disabled
        nmcli connection add type ethernet ifname eth0 con-name Port master br0
        nmcli connection up Port
        nmcli device wifi list ifname wlan4 --rescan yes
        nmcli device wifi hotspot ifname wlan4 con-name Hotspot band bg channel 3
    """)

    def arrangement():
        return run("""
            nmcli --terse --fields DEVICE,ACTIVE-PATH con show --active | sort | grep -v wlan0
            ip route show table all | grep -E 'wlan4|br0|eth0|docker0' | grep -v ::
        """)

    before = arrangement()
    laptop.start(switching=COLD_ALWAYS)
    within_slots(12, lambda: events("switch"))
    laptop.let_slots_pass(2)
    assert arrangement() == before
    in_play = {each["device"] for each in laptop.status()["networks"] if each["state"] != "skipped"}
    assert in_play == {"wlan0"}


def test_row25_a_hostile_ssid_stays_text():
    ssid = b'\x1b[2J\nA="$(id)"<b>\xff'
    run(f"""
        world broadcast Fast correct-horse {ssid.hex()}
        cd /etc/NetworkManager/system-connections
        sed -i 's/^ssid=.*/ssid={"".join(f"{byte};" for byte in ssid)}/' Fast.nmconnection
        nmcli connection reload
        nmcli connection modify Fast connection.id $'=\\e[2J\\nA="$(id)"<b>'
        nmcli connection delete Medium
        nmcli device wifi list --rescan yes > /dev/null
    """)
    name = '=\x1b[2J\nA="$(id)"<b>'
    write("/etc/smartexp3d/hooks.d/record", "#!/bin/sh\nenv -0 > /run/smartexp3d/hook\n", "755")
    laptop.start(switching=COLD_ALWAYS, metrics={"textfile": "/run/smartexp3d/metrics.prom"})
    laptop.wait_for_uplink("Fast", slots=12)
    laptop.let_slots_pass(2)

    assert name in [each["name"] for each in laptop.status()["networks"]]
    exported = run("journalctl -u smartexp3d -o json --all | smartexp3lab export -")
    for text in (
        run("smartexp3ctl status"),
        run("smartexp3ctl history"),
        laptop.unit("StatusText"),
        run("journalctl -u smartexp3d -o cat --all"),
        run("cat /run/smartexp3d/metrics.prom"),
        run("cat /run/smartexp3d/hook"),
        exported,
    ):
        assert "$(id)" in text
        assert "\x1b" not in text
        assert "\nA=" not in text
    cells = [cell for row in csv.reader(exported.splitlines()) for cell in row]
    assert not any(cell.startswith("=") for cell in cells)
