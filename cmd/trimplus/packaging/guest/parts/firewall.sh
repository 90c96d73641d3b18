# shellcheck shell=bash disable=SC2154
. "$here/laptop.sh"
guest 'systemctl is-active --quiet echo || systemd-run --unit echo socat TCP-LISTEN:7,fork PIPE'

step "The log and doctor say that ufw blocks the accepted port"
await 60 says 'ufw allow' guest journalctl --no-pager _SYSTEMD_INVOCATION_ID='$(systemctl show -P InvocationID trimplus-ue)'
found=$(says 'ufw allow' ue guest doctor --config /etc/trimplus/ue.toml --json)
rule=$(grep -om 1 'ufw allow [^"]*' <<<"$found")

step "Doctor's rule mends that"
guest "set -x; $rule"
ue guest doctor --config /etc/trimplus/ue.toml

step "An idle agent can be called after the firewall's shortest memory of a flow"
guest sleep 40
call bob alice
guest "${rule/ufw allow/ufw delete allow}"
