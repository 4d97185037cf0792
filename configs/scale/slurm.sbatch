#!/bin/bash
# Two nodes of four GPUs, as in cluster.yaml. The arguments are those of `costa fit`:
#   sbatch configs/scale/slurm.sbatch --config anchor --data.batch_size 24
# Options of sbatch, such as --nodes or --partition, go before the script. For CPUs, add --trainer.accelerator cpu.
#SBATCH --job-name=costa
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=5
#SBATCH --time=04:00:00
# Ninety seconds before the limit, the run saves and requeues itself. It then goes on from that step.
#SBATCH --signal=USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Some versions of srun do not inherit --cpus-per-task.
exec srun --cpus-per-task="$SLURM_CPUS_PER_TASK" costa fit --config scale/cluster "$@" \
    --trainer.num_nodes="$SLURM_JOB_NUM_NODES" --trainer.devices="$SLURM_NTASKS_PER_NODE" \
    --data.workers="$((SLURM_CPUS_PER_TASK - 1))"
