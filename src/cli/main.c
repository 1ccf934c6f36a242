#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "cli/help.h"
#include "cli/openmp.h"
#include "cli/print.h"
#include "cluster/watch.h"
#include "request/run.h"
#include "sweep/identity.h"

static void request_stop(int signal_number)
{
    (void)signal_number;
    nw_stop_request();
}

static void catch_stop_signals(void)
{
    static const int signal_numbers[] = {SIGUSR1, SIGTERM, SIGINT};
    struct sigaction action = {.sa_handler = request_stop, .sa_flags = SA_RESTART};
    for (size_t at = 0; at < NW_COUNT(signal_numbers); at++)
        sigaction(signal_numbers[at], &action, NULL);
    /* Under nohup it is ignored, and the job outlives its terminal. */
    struct sigaction hangup;
    if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler != SIG_IGN)
        sigaction(SIGHUP, &action, NULL);
}

static void exit_stopped(int signal_number)
{
    (void)signal_number;
    _exit(NW_STOPPED);
}

/* No checkpoint can be written without the lost rank, and the output is made to survive a kill. */
static void abandon_job(const char *message)
{
    /* The way to stderr may lead through the lost host. */
    signal(SIGALRM, exit_stopped);
    alarm(1);
    if (message)
        nw_log_error(message);
    _exit(NW_STOPPED);
}

static nw_status run(nw_cluster *cluster, nw_request *request, nw_watch **watch)
{
    if (request->help || request->version) {
        if (nw_cluster_rank(cluster) != 0)
            return NW_OK;
        if (request->help)
            nw_help_print(request->command);
        else
            puts(request->json ? "{\"version\": \"" NW_VERSION "\"}" : "nowag " NW_VERSION);
        return NW_OK;
    }
    NW_TRY(nw_cluster_check_launch(cluster));
    NW_TRY(nw_request_prepare(cluster, request));
    *watch = nw_watch_start(cluster, request->peer_timeout, abandon_job);
    json_t *result;
    NW_TRY(nw_request_run(cluster, request, true, &result));
    if (result)
        nw_print_result(request, result);
    json_decref(result);
    return NW_OK;
}

static nw_status finish_output(void)
{
    if (fflush(stdout) != 0)
        return nw_fail(NW_FAILED, "cannot write to standard output: %s", strerror(errno));
    return ferror(stdout) ? nw_fail(NW_FAILED, "cannot write to standard output") : NW_OK;
}

int main(int count, char **arguments)
{
    nw_openmp_configure();
    nw_spare_address_space();
    /* A closed pipe or a file size limit is then a failed write, which is reported and cleaned up after. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);

    nw_request request;
    nw_status status = nw_request_parse(count - 1, (const char *const *)arguments + 1, &request);
    if (status == NW_OK && request.command && request.command->stoppable)
        catch_stop_signals();

    nw_identity_declare();
    nw_cluster *cluster;
    nw_watch *watch = NULL;
    nw_status opened = nw_cluster_open(&cluster);
    status = nw_cluster_agree(cluster, opened != NW_OK ? opened : status);
    if (status == NW_OK)
        status = run(cluster, &request, &watch);
    if (status == NW_OK)
        status = nw_cluster_agree(cluster, finish_output());
    if (status != NW_OK && nw_cluster_rank(cluster) == 0)
        nw_log_error(nw_message());
    nw_cluster_close(cluster);
    nw_watch_end(watch);
    nw_request_free(&request);
    return (int)status;
}
