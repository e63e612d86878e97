[Feature]
Description=Development tools
