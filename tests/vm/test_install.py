"""Installing, upgrading and removing, with apt and with pip."""

import re

import pytest

from tests.vm import laptop
from tests.vm.laptop import as_user, network, unit
from tests.vm.machine import CHECKOUT, attempt, run, write

NOTICE = re.compile(r"Server: http://probe.example\s+Probes: at most 100 MB a day")


def leftovers():
    return run("""
        find /etc /usr /var /run -xdev -name '*smartexp3*' -not -path '/usr/local/bin/*'
        grep -h smartexp3 /etc/passwd /etc/group /etc/shadow /etc/gshadow || true
        systemctl list-units --all --plain --no-legend 'smartexp3*'
    """).splitlines()


@pytest.mark.usefixtures("checkout")
def test_the_readme_takes_a_user_from_a_checkout_to_a_running_service():
    output = run(as_user("cd smartexp3d; make install"), timeout_s=1500)
    print(output)
    told = NOTICE.search(output).start()
    assert told < output.index("multi-user.target.wants") < output.index("Using Slow")
    assert (unit("ActiveState"), unit("UnitFileState")) == ("active", "enabled")
    assert run("find /home/alice/smartexp3d -not -user alice") == ""
    assert len(run("man -w smartexp3d smartexp3ctl smartexp3lab smartexp3d.yaml").split()) == 4
    assert "make install" in (CHECKOUT / "README.md").read_text()


@pytest.mark.usefixtures("installed")
def test_bash_completes_subcommands_and_their_flags():
    def complete(*words):
        return run(f"""
            source /usr/share/bash-completion/completions/smartexp3ctl
            COMP_WORDS=({" ".join(words)}) COMP_CWORD={len(words) - 1}
            _smartexp3ctl smartexp3ctl {words[-1]} {words[-2]} || true
            echo "${{COMPREPLY[@]}}"
        """)

    assert complete("smartexp3ctl", "p") == "probe pin pause"
    assert complete("smartexp3ctl", "--json", "pin", "--f") == "--for"


@pytest.mark.usefixtures("installed")
def test_an_upgrade_keeps_config_and_state_and_a_purge_leaves_nothing(build_package):
    laptop.keep_profiles("Slow")
    laptop.plug_phone()
    untouched = laptop.routing()
    run("echo 'slot_seconds: 16' >> /etc/smartexp3d/smartexp3d.yaml")
    laptop.start()
    run("smartexp3ctl probe Slow; smartexp3ctl pin Slow")
    before, process = network(name="Slow"), unit("MainPID")

    write(laptop.PACKAGE, build_package("0.0.2"))
    run(f"apt-get install --yes {laptop.PACKAGE}")
    assert unit("MainPID") not in (process, "0")
    status = laptop.status()
    assert (status["slot_seconds"], status["pin"]["network"]) == (16, "Slow")
    assert before["recent_mbps"][0] in network(name="Slow")["recent_mbps"]
    assert run("systemctl show --value -p ActiveState smartexp3-probe-server") == "inactive"

    run("apt-get purge --yes smartexp3d")
    assert leftovers() == []
    assert laptop.routing() == untouched


@pytest.mark.usefixtures("checkout")
def test_a_wheel_installs_the_service_and_removes_it():
    # The machine has no network, so pip must make do with Debian's libraries.
    run("""
        python3 -m build --wheel --no-isolation --outdir /srv /home/alice/smartexp3d
        python3 -m venv --system-site-packages /opt/venv
        /opt/venv/bin/pip install --no-index /srv/*.whl
        ln -s /opt/venv/bin/smartexp3* /usr/local/bin
    """)
    run("chown alice /opt/venv")
    refusal = attempt("smartexp3d --install-service")
    assert refusal.returncode == 1
    assert "users other than root can change /opt/venv" in refusal.stderr

    run("chown root /opt/venv")
    assert NOTICE.search(run("umask 077; smartexp3d --install-service"))
    run("smartexp3ctl pin Slow; systemctl reload smartexp3d")
    assert laptop.warnings() == set()

    assert "Kept the files" in run("smartexp3d --uninstall-service")
    assert run("find /etc/smartexp3d -type f") == "/etc/smartexp3d/conf.d/10-local.yaml"
    assert leftovers() == ["/etc/smartexp3d"]
