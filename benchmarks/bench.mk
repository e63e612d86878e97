BENCH_PACKAGES := $(DEMO_PACKAGES) git xz-utils zstd e2fsprogs erofs-utils mmdebstrap debian-archive-keyring nginx-light iproute2 curl \
	openssh-server openssh-client

.PHONY: bench

# Needs root. BENCH_ARGS=--help lists the parts and sizes to choose from.
bench: setup
	tools/ensure-packages $(BENCH_PACKAGES)
	PYTHONPATH=tests:$(BUILD)/collections $(VENV)/bin/python benchmarks/run.py $(BENCH_ARGS)
