# Included by the Makefile.

VERSION := $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' smartexp3d/__init__.py)
DEB := dist/smartexp3d_$(VERSION)_all.deb
VM_DISK := .cache/vm/disk.img

.PHONY: deb lintian install test-vm

deb: ## build the Debian package in dist/
	@scripts/apt-install $(shell packaging/build-deb --list-dependencies)
	@packaging/build-deb $(VERSION) dist

lintian: deb ## check the Debian package
	@scripts/apt-install lintian
	lintian --fail-on error,warning $(DEB)

# On a terminal, apt asks before it brings in other packages, such as NetworkManager.
install: deb ## build, install and start the service, and show its status
	scripts/as-root apt-get install --reinstall --allow-downgrades -o APT::Sandbox::User=root \
		$$(test -t 0 || echo --yes) ./$(DEB)
	@smartexp3ctl status

test-vm: $(VM_DISK) $(VENV)/has-dev ## test the package on emulated WiFi and USB (slow)
	@scripts/apt-install qemu-system-x86 $(shell packaging/build-deb --list-dependencies)
	$(BIN)/pytest -v --timeout=1800 -o testpaths=tests/vm $(ARGS)

$(VM_DISK): tests/vm/build-image
	@scripts/apt-install mmdebstrap e2fsprogs
	@mkdir -p $(@D)
	scripts/as-root tests/vm/build-image $(@D)
