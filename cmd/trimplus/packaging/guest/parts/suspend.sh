# shellcheck shell=bash disable=SC2154
. "$here/laptop.sh"
call guest bob

step "Suspend to RAM for ${ASLEEP:-40} s"
guest systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl suspend
await 90 says suspended monitor 'info status'
sleep "${ASLEEP:-40}"
monitor system_wakeup >/dev/null
guest systemctl restart home cafe # the access points slept too, and do not beacon again by themselves

step "The call and its connection go on"
echoes
await 120 shows guest '.registered and .link == "wlan0" and (.calls | length) == 1'
echoes
