BUILD := .build
VENV := $(BUILD)/venv
COLLECTION := $(BUILD)/collections/ansible_collections/imagefleet/linux

DEMO_PACKAGES := python3-venv gpg gpg-agent gpgv fdisk
TEST_PACKAGES := $(DEMO_PACKAGES) gdisk xz-utils zstd bzip2 attr e2fsprogs btrfs-progs erofs-utils squashfs-tools \
	mmdebstrap debian-archive-keyring nginx-light openssl openssh-server openssh-client iproute2 chromium git \
	cryptsetup-bin libarchive-tools curl grub-common libubootenv-tool u-boot-tools
VM_PACKAGES := $(DEMO_PACKAGES) gdisk erofs-utils mmdebstrap debian-archive-keyring openssl openssh-client \
	cryptsetup-bin dosfstools mtools e2fsprogs libarchive-tools xz-utils
SERVICE_PACKAGES := $(DEMO_PACKAGES) gdisk xz-utils zstd openssl mmdebstrap debian-archive-keyring prometheus haproxy \
	prometheus-node-exporter
SERVICES := $(BUILD)/services

export PATH := $(abspath $(VENV))/bin:$(PATH):/usr/sbin:/sbin
export ANSIBLE_COLLECTIONS_PATH := $(abspath $(BUILD))/collections
# Ansible refuses to start in a locale that is not UTF-8.
export LC_ALL := C.UTF-8
# ansible-core 2.19 sets off this warning of the cryptography package at every start.
export PYTHONWARNINGS := ignore:DSA is deprecated
# The tests start Python thousands of times.
unexport PYTHONDONTWRITEBYTECODE
# Container images set this. With it, Python reads a piped module one byte at a time.
unexport PYTHONUNBUFFERED

.PHONY: test simulate test-thorough test-services test-vm fuzz lint lint-fast lint-ansible lint-sanity docs setup clean

test: setup
	tools/ensure-packages $(TEST_PACKAGES)
	$(VENV)/bin/pytest --numprocesses=$$(($$(nproc) + 1)) --dist=worksteal $(PYTEST_ARGS)

test-thorough: setup
	tools/ensure-packages qemu-user-static
	THOROUGH=1 $(MAKE) --no-print-directory test

simulate: setup
	SIMULATED_FLEETS=10000 $(VENV)/bin/pytest $(addprefix tests/unit/plugin_utils/_rollout/,test_simulation.py test_changes.py) $(PYTEST_ARGS)

test-services: setup $(SERVICES)/kubernetes $(SERVICES)/ansible_collections $(SERVICES)/builder
	tools/ensure-packages $(SERVICE_PACKAGES)
	$(VENV)/bin/pytest tests/services --timeout=2400 $(PYTEST_ARGS)

test-vm: setup
	tools/ensure-packages $(VM_PACKAGES)
	$(VENV)/bin/pytest tests/vm --numprocesses=auto --dist=loadfile --verbose --timeout=2400 $(PYTEST_ARGS)

# Ten minutes for each parser. FUZZ_ARGS=--help lists the choices.
fuzz: setup
	PYTHONPATH=tests:$(BUILD)/collections $(VENV)/bin/python -m fuzz.run $(FUZZ_ARGS)

lint: setup
	$(MAKE) --no-print-directory --keep-going --jobs=2 --output-sync lint-sanity lint-fast lint-ansible

lint-fast: setup
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/python tools/check_imports.py plugins
	$(VENV)/bin/mypy

lint-ansible: setup
	$(VENV)/bin/ansible-lint </dev/null

lint-sanity: setup
	tools/sanity

docs: setup
	$(VENV)/bin/python tools/write_roles.py roles
	$(VENV)/bin/python tools/write_reference.py docs/reference
	PYTHONPATH=$(BUILD)/collections $(VENV)/bin/python tools/draw_states.py docs/architecture.md

setup: $(VENV)/ready $(COLLECTION)

$(VENV)/ready: requirements.txt requirements-dev.txt
	tools/ensure-packages $(DEMO_PACKAGES)
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -r requirements-dev.txt
	touch $@

# Ansible finds a collection by its path, so the checkout is linked into one.
$(COLLECTION):
	mkdir -p $@
	for part in galaxy.yml meta playbooks plugins roles; do ln -s ../../../../../$$part $@/$$part; done

$(SERVICES)/kubernetes:
	@command -v micromamba >/dev/null || { echo "make test-services needs micromamba, to install Kubernetes and etcd."; exit 1; }
	micromamba create --yes --quiet --prefix $(abspath $@) --override-channels --channel conda-forge \
		kubernetes-server kubernetes-client etcd || { rm -rf $@; exit 1; }

# community.general, as the package ansible ships it.
$(SERVICES)/ansible_collections: | $(VENV)/ready
	$(VENV)/bin/pip download --quiet --no-deps --dest $(SERVICES) "ansible==12.*"
	tools/ensure-packages unzip
	unzip -q -o -d $(SERVICES) $(SERVICES)/ansible-12*.whl "ansible_collections/community/general/*"

$(SERVICES)/builder: | $(VENV)/ready
	python3 -m venv $@ && $@/bin/pip install --quiet ansible-builder || { rm -rf $@; exit 1; }

clean:
	rm -rf $(BUILD) demo-output

-include demo/demo.mk benchmarks/bench.mk
