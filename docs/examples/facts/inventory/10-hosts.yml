---
all:
  hosts:
    host1:
    host2:
    host3:
