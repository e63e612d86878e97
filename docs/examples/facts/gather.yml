---
- name: Fill the fact cache
  hosts: all
  gather_facts: true
