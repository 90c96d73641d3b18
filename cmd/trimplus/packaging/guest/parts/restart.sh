# shellcheck shell=bash disable=SC2154
. "$here/laptop.sh"

for how in 'restart trimplus-ue' 'kill --signal KILL trimplus-ue'; do
	step "An idle connection is reset at: systemctl $how"
	call guest bob
	guest systemctl "$how"
	read -r -t 60 answer <&"$heard" || fail "the connection hangs, or ended with no error"
	[[ $answer == *reset* || $answer == *abort* ]] || fail "the connection ended with: $answer"
	await 90 shows guest .registered
done
