#!/usr/bin/env bash
# Builds the guest in the folder $1: a disk with Debian 12, its two kernels, and a key to log in with.
set -euo pipefail
image=$1 new=$1.new root=$1.new/root

packages=(
	linux-image-amd64 linux-image-6.12-amd64 zstd kmod systemd-sysv udev dbus libpam-systemd sudo procps
	network-manager wpasupplicant wireless-regdb ufw nftables iproute2 openssh-server
	hostapd iw dnsmasq-base iperf3 socat curl jq tcpdump iputils-ping
)

# The mirrors and proxies are those of this host. If it is no Debian 12, mmdebstrap chooses the mirrors.
# shellcheck disable=SC2016
mapfile -t sources < <(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Origin: Debian' | grep ' bookworm' | sort -u)
mapfile -t options < <(apt-config dump | sed -nE '/^Acquire::(https?::|Check-)/s/^/--aptopt=/p')

rm -rf --one-file-system "$new"
mkdir -p "$root"/etc/initramfs-tools/conf.d
printf 'MODULES=list\nCOMPRESSLEVEL=1\n' >"$root"/etc/initramfs-tools/conf.d/guest
printf '%s\n' virtio_pci virtio_blk virtio_net ext4 crc32c_generic >"$root"/etc/initramfs-tools/modules
mmdebstrap --mode=root --variant=apt --arch=amd64 --skip=check/empty --include="${packages[*]}" "${options[@]}" \
	--dpkgopt=force-unsafe-io --dpkgopt=force-confold bookworm "$root" "${sources[@]}"

# The test logs in through a namespace of its own, which neither NetworkManager nor ufw can disturb.
cat >"$root"/etc/systemd/system/control.service <<'UNIT'
[Unit]
Before=NetworkManager.service

[Service]
ExecStartPre=mkdir -p /run/sshd
ExecStartPre=ip netns add control
ExecStartPre=ip link set eth2 netns control
ExecStartPre=ip -n control address add 169.254.0.2/30 dev eth2
ExecStartPre=ip -n control link set eth2 up
ExecStart=nsenter --net=/run/netns/control /usr/sbin/sshd -D -o UsePAM=no -o PidFile=none

[Install]
WantedBy=multi-user.target
UNIT
ssh-keygen -q -t ed25519 -N '' -C guest -f "$new/key"
install -D -m 600 "$new/key.pub" "$root"/root/.ssh/authorized_keys
chroot "$root" sh -e <<'SETUP'
systemctl enable control
systemctl disable ssh hostapd iperf3
systemctl mask apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service serial-getty@ttyS0.service getty@tty1.service
systemd-machine-id-setup
useradd --create-home --uid 1000 user
echo guest >/etc/hostname
echo '127.0.0.1 localhost guest' >/etc/hosts
: >/etc/resolv.conf
SETUP

for kernel in 6.1 6.12; do
	cp "$root"/boot/vmlinuz-$kernel.* "$new/vmlinuz-$kernel"
	cp "$root"/boot/initrd.img-$kernel.* "$new/initrd-$kernel"
done
mke2fs -q -t ext4 -d "$root" "$new/disk" 3G
rm -rf --one-file-system "$root" "$image"
cp "$0" "$new/image.sh" # tells whether the image is still what this script builds
mv "$new" "$image"
