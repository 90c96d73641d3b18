# shellcheck shell=bash disable=SC2154
. "$here/laptop.sh"
addresses() { guest 'ip -o address show trim0 scope global' | awk '{ print $4 }' | sort; }
call guest bob
before=$(addresses)
[[ $before ]] || fail "trim0 has no address"

step "Networking off, and on"
guest nmcli networking off
await 60 shows guest 'all(.links[]?; .address == null)'
guest nmcli networking on
echoes
[[ $(addresses) == "$before" ]] || fail "trim0 had $before, and has $(addresses)"

step "Another Wi-Fi network"
await 120 guest nmcli connection up cafe
await 90 shows guest '.registered and (.address | startswith("10.77.22."))'
echoes
