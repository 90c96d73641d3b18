# shellcheck shell=bash disable=SC2154
wired
ufw_is yes

step "Check sees that ufw would drop the media"
said=$(guest 'cd /etc/trimplus; trimplus init as --domain example.org --public 203.0.113.10 --user alice --user bob')
says '^problem +firewall' guest trimplus check /etc/trimplus/as.toml

step "The rules that init printed are enough for a call"
guest "set -x; $(grep '^ *ufw ' <<<"$said")"
guest 'trimplus check /etc/trimplus/as.toml; systemctl start trimplus-as'
guest cat /etc/trimplus/bob.password >bob.password
devices
