---
namespace: imagefleet
name: linux
version: 1.2.0
readme: README.md
authors:
  - The imagefleet.linux contributors
description: A/B updates, features, system extensions and fleet rollouts for image-based Linux
license:
  - GPL-3.0-or-later
tags: [linux, system, infrastructure, systemd, sysupdate, sysext]
build_ignore:
  - ".*"
  - "*.tar.gz"
  - "*/__pycache__"
  - Makefile
  - benchmarks
  - demo
  - demo-output
  - pyproject.toml
  - requirements-dev.txt
  - tests
  - tools
