.PHONY: demo

demo: setup
	tools/ensure-packages $(DEMO_PACKAGES) e2fsprogs
	$(VENV)/bin/python demo/run.py demo-output
