# shellcheck shell=bash disable=SC2154
. "$here/laptop.sh"
call guest bob

step "A soft handover to the cable, and a hard one back"
ue guest handover --to eth0
echoes
ue guest handover --to wlan0 --hard --timeout 90s
shows guest '.link == "wlan0"'
echoes

step "The Wi-Fi dies, and the cable comes back"
guest systemctl stop home cafe
await 120 shows guest '.registered and .link == "eth0"'
echoes
