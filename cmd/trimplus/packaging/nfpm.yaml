# Paths start at the project's root. build.sh sets the variables, and fills dist/share.
name: trimplus
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
homepage: https://github.com/trimplus/trimplus
license: MIT
description: |
  calls and connections that survive a change of network
  A SIP application server, a media translator and a device agent that
  implement TRIM+, with a testbed. No service is enabled on installation.
depends:
  - systemd | systemd-standalone-sysusers | systemd-sysusers
  - procps
suggests:
  - acl
  - iperf3
umask: 0o022
contents:
  - { src: "dist/trimplus-linux-${ARCH}", dst: /usr/bin/trimplus, expand: true }
  - { src: dist/share, dst: /usr/share, type: tree }
  - { src: cmd/trimplus/packaging/systemd/*.service, dst: /lib/systemd/system/ }
  - { src: cmd/trimplus/packaging/systemd/sysusers.conf, dst: /usr/lib/sysusers.d/trimplus.conf }
  - { src: cmd/trimplus/packaging/network/*.rules, dst: /lib/udev/rules.d/ }
  - { src: cmd/trimplus/packaging/network/*.network, dst: /lib/systemd/network/ }
  - { src: cmd/trimplus/packaging/debian/lintian-overrides, dst: /usr/share/lintian/overrides/trimplus }
  - { dst: /etc/trimplus, type: dir }
scripts:
  postinstall: cmd/trimplus/packaging/debian/postinst
  preremove: cmd/trimplus/packaging/debian/prerm
  postremove: cmd/trimplus/packaging/debian/postrm
deb:
  compression: gzip
