#!/usr/bin/env bash
# For "make guest-test": boots Debian with each kernel, installs the .deb $1, and runs the scripts
# in parts/. The guest is the machine under test. The hosts around it are network namespaces
# here, which run the binary $2, and so stay awake while the guest sleeps.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/trimplus
image=$cache/guest
: "${KERNELS:=6.1 6.12}" "${PARTS:=demo server translator firewall networkmanager handover suspend restart server-ufw purge}"
part_limit=$((1200 + ${ASLEEP:-0}))

if [[ $$ != 1 ]]; then
	for name in $KERNELS; do [[ $name == 6.1 || $name == 6.12 ]] || { echo "KERNELS: want 6.1 or 6.12, not $name" >&2 && exit 2; }; done
	for name in $PARTS; do [[ -f $here/parts/$name.sh ]] || { echo "PARTS: $here/parts has no $name.sh" >&2 && exit 2; }; done
	mkdir -p "$cache"
	exec 9>"$cache/guest.lock"
	flock --nonblock 9 || { echo "Another guest test is running." >&2 && exit 1; }
	cmp -s "$here/image.sh" "$image/image.sh" || "$here/image.sh" "$image"
	# Nothing in these namespaces has a way out, and all of it ends with this script.
	exec nice -n 5 unshare --mount --net --pid --fork --kill-child --mount-proc "$0" "$(realpath "$1")" "$(realpath "$2")"
fi
trap 'exit 130' INT TERM
logs=$cache/guest-logs
rm -rf "$logs" && mkdir "$logs"
mount -t tmpfs tmpfs /run
mkdir /run/bin && cp "$2" /run/bin/trimplus && cp "$1" /run/
deb=/run/$(basename "$1")
export PATH=/run/bin:$PATH:/usr/sbin here image kernel
# shellcheck source=lib.sh
. "$here/lib.sh"

# This namespace is the Internet. The guest has a cable to it, an uplink for its
# access points, and a link that only carries the test's commands.
sysctl -q net.ipv4.ip_forward=1
ip link set lo up
cards=()
for tap in cable=203.0.113.1/24 uplink=10.77.2.1/24 control=169.254.0.1/30; do
	name=${tap%=*}
	ip tuntap add "$name" mode tap && ip address add "${tap#*=}" dev "$name" && ip link set "$name" up
	cards+=(-netdev "tap,id=$name,ifname=$name,script=no,downscript=no" -device "virtio-net-pci,netdev=$name,romfile=")
done
ip route add 10.77.16.0/20 via 10.77.2.2

# With -icount the guest's clock counts instructions. It then feels like a 1 GHz machine however
# slowly it is emulated, and can keep up with the demo's traffic.
boot() {
	qemu-system-x86_64 -accel tcg -icount shift=0 -cpu max -smp 1 -m 2048 -nodefaults -display none -no-reboot "${cards[@]}" \
		-drive "file=$image/disk,format=raw,if=virtio,snapshot=on" -kernel "$image/vmlinuz-$kernel" -initrd "$image/initrd-$kernel" \
		-append 'root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 mitigations=off' \
		-serial "file:$logs/$kernel-console.log" -monitor unix:/run/monitor,server,nowait &
	qemu=$!
	await 900 guest nmcli general
	guest nmcli connection add type ethernet con-name cable ifname eth0 ipv6.method ignore \
		ip4 203.0.113.10/24 gw4 203.0.113.1 ipv4.route-metric 700 ipv4.dns 10.77.2.2
	guest nmcli connection up cable
	guest 'echo "user ALL=(ALL) NOPASSWD: ALL" >/etc/sudoers.d/user'
	as_user "mkdir dist && cat >dist/$(basename "$deb")" <"$deb"
	follow install.md Installing
}

# A part has process and mount namespaces of its own, so what it starts here ends with it.
part() {
	local status=0
	# shellcheck disable=SC2016
	timeout --foreground -s KILL $part_limit unshare --mount --pid --fork --kill-child --mount-proc \
		bash -c '. "$here/lib.sh"; begin; . "$here/parts/$0.sh"' "$1" || status=$?
	ip link delete group 1 2>/dev/null || true
	monitor system_wakeup &>/dev/null
	guest 'journalctl --no-pager --cursor-file=/run/cursor -o short-precise' >"$logs/$kernel-$1.journal" || true
	return $status
}

failed=0
report() { # STATUS NAME SINCE
	local verdict=ok
	(($1 == 0)) || { verdict=FAILED failed=1 && tail -n 25 "$logs/$kernel-$2.log"; }
	printf '%-5s %-15s %-7s %4d s\n' "$kernel" "$2" $verdict $((SECONDS - $3))
}
exec 3>&1
for kernel in $KERNELS; do
	since=$SECONDS
	trap 'report 1 boot $since >&3' EXIT
	boot </dev/null &>"$logs/$kernel-boot.log"
	trap - EXIT
	report 0 boot $since
	for name in $PARTS; do
		since=$SECONDS status=0
		part "$name" </dev/null &>"$logs/$kernel-$name.log" || status=$?
		report $status "$name" $since
	done
	ssh "${ssh_options[@]}" -O exit guest 2>/dev/null || true
	kill $qemu && wait $qemu || true
done
echo "The logs are in $logs."
exit $failed
