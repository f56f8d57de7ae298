#!/bin/bash
# An EC2 worker's user data: install the zips that Lambda runs, and start the agent under systemd.
# The stack puts an export of each setting above these comments. BOOT_ROOT moves every path, for tests.
set -euo pipefail

root=${BOOT_ROOT:-}
home=$root/opt/kofn
units=$root/etc/systemd/system
log=$root/var/log/kofn-agent.log
python=$root/usr/bin/python3.13

# Only the agent scales an idle worker down, so without one the instance would run for ever.
retire=(aws autoscaling set-desired-capacity --auto-scaling-group-name "$KOFN_GROUP" --desired-capacity 0)
booted=false
trap '$booted || AWS_MAX_ATTEMPTS=10 "${retire[@]}"' EXIT

patiently() {
    timeout 300 "$@" || { sleep 2 && timeout 300 "$@"; }
}

ship_logs() {
    cat >"$home/logs.json" <<EOF
{"logs": {"logs_collected": {"files": {"collect_list": [
  {"file_path": "$log",
   "log_group_name": "$BOOT_LOG_GROUP", "log_stream_name": "$KOFN_GROUP/{instance_id}/agent"},
  {"file_path": "$root/var/log/cloud-init-output.log",
   "log_group_name": "$BOOT_LOG_GROUP", "log_stream_name": "$KOFN_GROUP/{instance_id}/boot"}
]}}}}
EOF
    printf '%s\n' "$log {" daily "rotate 1" copytruncate missingok "}" >"$root/etc/logrotate.d/kofn"
    patiently "$root/opt/aws/amazon-cloudwatch-agent/bin/amazon-cloudwatch-agent-ctl" \
        -a fetch-config -m ec2 -c "file:$home/logs.json" -s
}

unpack() {
    patiently aws s3 cp --only-show-errors "$1" "$home/download.zip"
    "$python" -m zipfile --extract "$home/download.zip" "$2"
    rm "$home/download.zip"
}

write_units() {
    cat >"$home/environment" <<EOF
AWS_DEFAULT_REGION=$AWS_DEFAULT_REGION
KOFN_BUCKET=$KOFN_BUCKET
KOFN_WORKER=$KOFN_WORKER
KOFN_QUEUE_URL=$KOFN_QUEUE_URL
KOFN_GROUP=$KOFN_GROUP
KOFN_IDLE_SECONDS=$KOFN_IDLE_SECONDS
PYTHONPATH=$home/layer/python
EOF
    cat >"$units/kofn-agent.service" <<EOF
[Unit]
Description=kofn worker $KOFN_WORKER
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=300
StartLimitBurst=10
OnFailure=kofn-retire.service

[Service]
ExecStart=$python -m lambdas.agent
WorkingDirectory=$home/code
EnvironmentFile=$home/environment
DynamicUser=yes
Restart=always
RestartSec=1
KillMode=mixed
TimeoutStopSec=30
# When the process that multiplies runs out of memory, the agent must live to report it.
OOMPolicy=continue
StandardOutput=append:$log

[Install]
WantedBy=multi-user.target
EOF
    cat >"$units/kofn-retire.service" <<EOF
[Unit]
Description=Give up an instance whose agent keeps dying

[Service]
Type=oneshot
Environment=AWS_DEFAULT_REGION=$AWS_DEFAULT_REGION AWS_MAX_ATTEMPTS=10
ExecStart=/usr/bin/env ${retire[*]}
EOF
}

umask 022
mkdir -p "$home" "$units" "$root/etc/logrotate.d"
patiently dnf install --assumeyes --quiet python3.13 amazon-cloudwatch-agent logrotate
ship_logs
unpack "$BOOT_LAYER" "$home/layer"
unpack "$BOOT_CODE" "$home/code"
PYTHONPATH=$home/code:$home/layer/python timeout 300 "$python" -P -c "import lambdas.agent"
write_units
systemctl daemon-reload
timeout 300 systemctl enable --now kofn-agent.service
booted=true
