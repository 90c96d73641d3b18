# shellcheck shell=bash disable=SC2154
# The words that the parts are written in.
set -euo pipefail

step() { printf '\n== %(%T)T %s\n' -1 "$*"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }

# await SECONDS COMMAND... repeats a command until it succeeds.
await() {
	local deadline=$((SECONDS + $1)) said
	until said=$(trap - ERR && "${@:2}" 2>&1); do
		((SECONDS < deadline)) || fail "waited $1 s for: ${*:2}"$'\n'"$said"
		sleep 1
	done
}

# says PATTERN COMMAND... succeeds if a command's output matches, whatever its exit status is.
says() {
	local said
	said=$(trap - ERR && "${@:2}" 2>&1) || true
	echo "$said"
	grep -qE -- "$1" <<<"$said" || { echo "want: $1" && return 1; }
}

ssh_options=(-F none -i "$image/key" -l root -o HostName=169.254.0.2 -o BatchMode=yes -o ConnectTimeout=30 -o LogLevel=ERROR
	-o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o ControlMaster=auto -o ControlPath=/run/ssh -o ControlPersist=yes)

# guest and as_user run a line of shell in the guest, for at most $limit seconds.
guest() {
	local script="$*"
	timeout --foreground "${limit:-400}" ssh "${ssh_options[@]}" guest "nsenter -t 1 -n bash -ec ${script@Q}"
}
as_user() {
	local script="cd; $*"
	guest "setpriv --reuid user --regid user --init-groups --reset-env bash -ec ${script@Q}"
}
monitor() { timeout 10 socat - UNIX-CONNECT:/run/monitor <<<"$1"; }

# follow PAGE HEADING [N] types the Nth block of commands under a heading of the manual.
follow() {
	local commands
	commands=$(awk -v heading="$2" -v wanted="${3:-1}" '
		/^```/ { fenced = !fenced; taken = fenced && under && $0 == "```sh" && ++n == wanted; next }
		!fenced && sub(/^#+ /, "") { under = $0 == heading }
		taken' "$here/../../../../docs/$1")
	[[ $commands ]] || fail "$1 has no commands under \"$2\""
	as_user "set -x; $commands"
}

# mend FILE expects check to fail in the guest, and then follows its advice.
mend() {
	local found
	! found=$(trap - ERR && guest trimplus check --json "$1") || fail "check passes $1"
	guest "set -x; $(jq -r '.findings[] | select(.verdict == "problem") | .advice' <<<"$found")"
}

# begin undoes what the last part left in the guest, and gives this part a folder.
begin() {
	trap 'echo "FAILED in ${FUNCNAME[*]:-the part}" >&2' ERR
	set -E
	guest 'test -e /usr/bin/trimplus' || follow install.md Installing
	guest 'if [[ $(ls /etc/trimplus) ]]; then
		systemctl stop trimplus-ue trimplus-as trimplus-translator
		trimplus translator remove
		rm -rf /etc/trimplus/* /var/lib/trimplus-as /etc/systemd/system/*.wants/trimplus-*
	fi'
	mkdir -p /run/netns /run/part && mount -t tmpfs tmpfs /run/netns && mount -t tmpfs tmpfs /run/part && cd /run/part
}

# ufw_is yes|no turns the guest's firewall on or off, which is slow, unless it is so already.
ufw_is() { guest "grep -qx ENABLED=$1 /etc/ufw/ufw.conf || ufw --force $([[ $1 == yes ]] && echo enable || echo disable)"; }
# wired leaves the guest only its cable, as a server has.
wired() { guest 'if [[ -e /sys/class/net/wlan0 ]]; then nmcli device disconnect wlan0 || true; fi'; }

# host NAME ADDRESS adds a host to the Internet, and "on NAME COMMAND..." runs something there.
host() {
	ip netns add "$1"
	ip link add "$1" group 1 up type veth peer name eth0 netns "$1"
	ip address add "${2%.*}.1/24" dev "$1"
	printf '%s\n' 'link set lo up' 'link set eth0 up' "address add $2/24 dev eth0" "route add default via ${2%.*}.1" | ip -n "$1" -batch -
}
on() { nsenter --net="/run/netns/$1" "${@:2}"; }

# ue NAME COMMAND... drives the agent of a host, or that of the guest.
ue() {
	if [[ $1 == guest ]]; then guest trimplus ue "${@:2}"; else on "$1" timeout 60 trimplus ue "$2" --control "/run/part/$1.sock" "${@:3}"; fi
}
# shows NAME CONDITION tests an agent's status with jq.
shows() {
	local status
	status=$(ue "$1" status --json) && jq -e "$2" <<<"$status" >/dev/null || { jq -c 'del(.translator)' <<<"$status" && return 1; }
}

# accepting lets everyone call port 7, as an edit of the file that "init ue" wrote.
accepting='s/^callers = \[\]/callers = ["*"]/; s/^tcp = \[\]/tcp = [7]/'
# bob is what a server's file needs for a second subscriber.
bob=$'\n[[subscriber]]\nuser = "bob"\npassword = { file = "alice.password" }\nmobility = true'

# device NAME ADDRESS SERVER starts a host with an agent, whose port 7 echoes.
device() {
	host "$1" "$2"
	[[ -e $1.password ]] || cp alice.password "$1.password"
	on "$1" trimplus init ue --domain example.org --address "$3" --user "$1" --out "$1.toml" >/dev/null
	sed -i "$accepting; 1i control = \"/run/part/$1.sock\"" "$1.toml"
	on "$1" trimplus ue --config "$1.toml" 2>&1 | sed -u "s/^/$1: /" &
	on "$1" socat TCP-LISTEN:7,fork PIPE &
	await 60 shows "$1" .registered
}

# call FROM TO opens a TCP connection to port 7, and "echoes" sends a line there and back.
call() {
	local peer
	peer=$(ue "$1" connect "$2" --tcp 7)
	if [[ $1 == guest ]]; then
		coproc talk { limit=0 guest socat -d - "TCP:$peer:7" 2>&1 || true; }
	else
		coproc talk { on "$1" socat -d - "TCP:$peer:7" 2>&1 || true; }
	fi
	exec {heard}<&"${talk[0]}" {spoken}>&"${talk[1]}"
	echoes
}
lines=0
echoes() {
	local line="line $((++lines))" answer=
	echo "$line" >&"$spoken"
	read -r -t 90 answer <&"$heard" || true
	[[ $answer == "$line" ]] || fail "sent \"$line\" over the connection, and got \"$answer\""
}

# devices starts two of them for the server in the guest, and a call between them.
devices() {
	guest cat /etc/trimplus/alice.password >alice.password
	device alice 10.77.5.2 203.0.113.10
	device bob 10.77.6.2 203.0.113.10
	call alice bob
}
