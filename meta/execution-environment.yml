---
version: 3
dependencies:
  python: requirements.txt
  system: bindep.txt
