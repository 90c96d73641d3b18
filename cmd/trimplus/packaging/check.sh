#!/usr/bin/env bash
# Tries a .deb as a new user would, for "make package-check". It needs root, and works in
# namespaces of its own, on throw-away layers over /etc, /usr and /var.
set -euo pipefail
if [[ $$ != 1 ]]; then
	work=$(mktemp -d)
	trap 'rmdir "$work"' EXIT
	unshare --mount --net --pid --fork --kill-child --mount-proc "$0" "$(realpath "$1")" "$work"
	exit
fi
deb=$1 work=$2 source=$PWD
step() { printf '\n== %s\n' "$*"; }
fail() { echo "FAILED: $*"; tail -n 20 "$work"/*.log; exit 1; }
await() {
	for _ in $(seq 600); do "$@" &>/dev/null && return; sleep 0.1; done
	fail "gave up waiting for: $*"
}

mount -t tmpfs tmpfs "$work"
for dir in etc usr var; do
	mkdir "$work/$dir"{,.work}
	mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$work/$dir,workdir=$work/$dir.work" /$dir
done
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs -o mode=755 tmpfs /dev/net
mknod -m 666 /dev/net/tun c 10 200 # as udev makes it
mkdir "$work/empty" && cd "$work/empty"
PATH=$PATH:/usr/sbin

step "Debian's policy"
lintian --allow-root --fail-on error,warning "$deb"

step "Installing enables nothing"
dpkg --path-include='/usr/share/*' --install "$deb"
[[ -z $(find /etc/systemd /etc/rc?.d -name '*trimplus*') && -z $(pgrep trimplus) ]] || fail "a service is enabled or running"
[[ $(ldd /usr/bin/trimplus 2>&1) == *"not a dynamic executable"* ]] || fail "the binary is not static"
[[ $(trimplus version) == *" $(dpkg-deb --field "$deb" Version) "* ]] || fail "the binary has another version than its package"

step "Pages, completions and examples"
for page in /usr/share/man/man1/trimplus*; do
	[[ -z $(zcat "$page" | groff -k -man -ww -z 2>&1 | tee -a /dev/stderr) ]] || fail "$page"
done
bash -c '. /usr/share/bash-completion/completions/trimplus && complete -p trimplus'
cp /usr/share/doc/trimplus/examples/*.toml . && echo secret >alice.password
for file in *.toml; do trimplus check --file-only "$file"; done

step "The units"
for unit in /lib/systemd/system/trimplus-*.service; do
	[[ -z $(systemd-analyze verify "$unit" 2>&1 | tee -a /dev/stderr) ]] || fail "$unit"
	systemd-analyze security --offline=true --threshold=30 "$unit" | tail -n 1
done

setting() { sed -n "s/^$2=//p" "/lib/systemd/system/trimplus-$1.service"; }

# start runs a role as its unit says: as that user, with those capabilities, and with
# nothing writable but what the unit names. It leaves the process id in pid[NAME].
declare -A pid
start() {
	local role=$1 name=$2 host=$3 user caps writable=()
	shift 3
	user=$(setting "$role" User)
	caps=-all,+$(setting "$role" AmbientCapabilities | sed 's/CAP_//g; s/ /,+/g' | tr '[:upper:]' '[:lower:]')
	for kind in StateDirectory:/var/lib LogsDirectory:/var/log RuntimeDirectory:/run; do
		for dir in $(setting "$role" "${kind%:*}"); do writable+=("${kind#*:}/$dir"); done
	done
	install -d -o "$user" -g "$user" "${writable[@]}"
	# shellcheck disable=SC2016,SC2046
	nsenter --net="/run/netns/$host" unshare --mount sh -ec '
		mount -o bind,ro /proc/sys /proc/sys
		for path in $1; do mount --bind $path $path; mount -o remount,bind,rw $path; done
		for path in /etc /usr /var /run; do mount -o remount,bind,ro $path; done
		cd "${2:-/}"; shift 2; exec "$@"' sh "${writable[*]} $(setting "$role" ReadWritePaths)" "$(setting "$role" WorkingDirectory)" \
		setpriv --reuid "$user" --regid "$user" --clear-groups --no-new-privs --bounding-set "$caps" --inh-caps "$caps" --ambient-caps "$caps" \
		strace -DD -f -qq -c -U name -o "$work/$role.$RANDOM.calls" $(setting "$role" ExecStart) "$@" &>"$work/$name.log" &
	pid[$name]=$!
}
stop() { for name; do kill "${pid[$name]}" && wait "${pid[$name]}" || fail "$name did not stop well"; done; }
logged() { await grep -q "$2" "$work/$1.log"; }
on() { nsenter --net="/run/netns/$1" "${@:2}"; }
shed() { ! grep -h ^CapPrm "/proc/${pid[$1]}"/task/*/status | while read -r _ set; do echo $((0x$set >> 21 & 1)); done | grep -q 1; }
registered() { trimplus ue status --json "$@" | grep -q '"registered": true'; }
call() {
	await registered
	await registered --control /run/trimplus/bob.sock
	on alice trimplus ue run --to bob --tcp 5201 -- iperf3 -c '{peer}' -n 2M -b 20M >"$work/iperf.log" || fail "no data passed"
	on home curl -sf 127.0.0.1:9060/api/v1/status | grep -q '"datapath": *"ebpf"' || fail "the eBPF path is not in use"
}

step "A server and two agents, from init"
ip netns add home && on home ip link set lo up
n=0
for host in alice bob; do
	n=$((n + 1))
	ip netns add $host && on $host ip link set lo up
	ip -n home link add $host up type veth peer name eth0 netns $host
	ip -n home address add 10.77.$n.1/24 dev $host
	ip -n $host address add 10.77.$n.2/24 dev eth0
	ip -n $host link set eth0 up && ip -n $host route add default via 10.77.$n.1
done
on home sysctl -q net.ipv4.conf.all.forwarding=0
cd /etc/trimplus
on home trimplus init as
on alice trimplus init ue --address 10.77.1.1
on bob trimplus init ue --address 10.77.1.1 --user bob --out bob.toml
sed -i 's/^callers = \[\]/callers = ["*"]/; s/^tcp = \[\]/tcp = [5201]/; 1i control = "/run/trimplus/bob.sock"' bob.toml
chown trimplus-ue alice.password # one folder stands for two machines here
on home trimplus check as.toml
on alice trimplus check ue.toml
start as as home && logged as serving && await shed as

step "Bob comes from a spreadsheet, by SIGHUP"
printf '\xef\xbb\xbfUser Name;Password;Mobility\r\nbob;%s;TRUE\r\n' "$(<bob.password)" >"$work/staff.csv"
sed -i 's/^# subscriber_file/subscriber_file/' as.toml
trimplus import "$work/staff.csv"
kill -HUP "${pid[as]}" && logged as 'reloaded.*subscribers=2'
start ue alice alice
start ue bob bob --config /etc/trimplus/bob.toml
on bob iperf3 --server &>/dev/null &
call
kill -HUP "${pid[alice]}" && logged alice reloaded

step "A restart takes over a call and its eBPF path"
trimplus ue connect bob --tcp 5201
stop as
start as successor home && logged successor "adopted a former" && logged successor "resumed the stored" && logged successor serving
call
stop alice bob successor

step "The same through a translator of its own"
on home trimplus init translator
on home trimplus check translator.toml
printf '[[translator.remote]]\nname = "one"\naddress = "127.0.0.1:7070"\n' >>as.toml
start translator translator home && logged translator serving && await shed translator
start as pooled home && logged pooled serving
start ue alice alice
start ue bob bob --config /etc/trimplus/bob.toml
call
kill -HUP "${pid[translator]}" && logged translator reloaded
stop alice bob pooled translator

step "The units allow every system call that was made"
expand() {
	for name; do
		# shellcheck disable=SC2046
		if [[ $name == @* ]]; then expand $(systemd-analyze syscall-filter "$name" | sed -n 's/^ \+\([@a-z_]\)/\1/p'); else echo "$name"; fi
	done
}
for role in as translator ue; do
	allowed=
	while read -r names; do
		# shellcheck disable=SC2086
		if [[ $names == '~'* ]]; then allowed=$(grep -vxFf <(expand ${names#'~'}) <<<"$allowed"); else allowed+=$'\n'$(expand $names); fi
	done < <(setting $role SystemCallFilter)
	await grep -q futex "$work/$role".*.calls
	denied=$(cat "$work/$role".*.calls | grep -E '^[a-z_]' | grep -vxF -e syscall -e total -f <(grep . <<<"$allowed") || true)
	[[ -z $denied ]] || fail "trimplus-$role would be denied: $denied"
done

step "The demo, from the package"
cd "$work/empty"
trimplus demo

step "Purging"
dpkg --purge trimplus
[[ -z $(find /usr/bin /usr/share /usr/lib/systemd /usr/lib/sysusers.d /var/lib -maxdepth 3 -name '*trimplus*') ]] || fail "files are left"

step "The demo, from a clone that is gone"
git clone --quiet "file://$source" "$work/clone"
(cd "$work/clone" && CGO_ENABLED=0 GOBIN=$work/bin go install -trimpath -buildvcs=true ./cmd/trimplus)
rm -rf "$work/clone"
"$work/bin/trimplus" version
"$work/bin/trimplus" demo --json | grep '^  "passed": true'
