BUILD := .build
VENV := $(BUILD)/venv
COLLECTION := $(BUILD)/collections/ansible_collections/imagefleet/linux

DEMO_PACKAGES := python3-venv gpg gpg-agent gpgv fdisk
TEST_PACKAGES := $(DEMO_PACKAGES) gdisk xz-utils zstd bzip2 attr e2fsprogs btrfs-progs erofs-utils squashfs-tools \
	mmdebstrap debian-archive-keyring nginx-light openssl openssh-server openssh-client iproute2 chromium git

export PATH := $(abspath $(VENV))/bin:$(PATH):/usr/sbin:/sbin
export ANSIBLE_COLLECTIONS_PATH := $(abspath $(BUILD))/collections

.PHONY: test setup clean

test: setup
	tools/ensure-packages $(TEST_PACKAGES)
	$(VENV)/bin/pytest -n auto $(PYTEST_ARGS)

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

clean:
	rm -rf $(BUILD) demo-output
