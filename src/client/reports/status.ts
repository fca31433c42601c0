// What `nfs41ctl status` shows of the client. Everything here survives JSON.

/** `untried`: the server is asked only once the need arises. */
export type Support =
  { readonly kind: 'native' | 'absent' | 'untried' } | { readonly kind: 'fallback'; readonly to: string };

export interface PathStatus {
  readonly name: string;
  readonly state: 'up' | 'down';
  readonly carries: 'calls' | 'callbacks' | 'both';
  /** These three are of the present connection. */
  readonly transport?: 'tcp' | 'tls' | 'rdma';
  readonly address?: string;
  readonly port?: number;
  /** Why it is down. */
  readonly problem?: string;
  /** Over all its connections so far. */
  readonly replies: number;
  readonly inlineBytes: number;
  readonly directBytes: number;
}

/** `first` is the server that was named, which is also the metadata server of pNFS. */
export type ServerRole = 'first' | 'data' | 'referral';

export interface ServerStatus {
  readonly name: string;
  readonly role: ServerRole;
  readonly state: ClientStatus['state'] | 'connecting' | 'failed';
  /** These three are present while it is connected. */
  readonly serverOwner?: string | undefined;
  readonly security?: string | undefined;
  readonly transport?: PathStatus['transport'] | undefined;
  /** Why it has failed. */
  readonly problem?: string;
}

export interface ClientStatus {
  readonly server: string;
  /** As the server names itself. */
  readonly serverOwner: string;
  readonly version: '4.1' | '4.2';
  readonly state: 'ready' | 'recovering' | 'not responding' | 'closed';
  /** Both in hexadecimal. */
  readonly clientId: string;
  readonly sessionId: string;
  readonly paths: readonly PathStatus[];
  /** Those in use, or failed. A daemon of an earlier release does not say. */
  readonly otherServers?: readonly ServerStatus[];
  readonly slots: {
    readonly granted: number;
    /** What the server's target and retired slots leave. */
    readonly usable: number;
    readonly busy: number;
    /** Calls that wait for one. */
    readonly waiting: number;
  };
  readonly maxRequest: number;
  readonly maxResponse: number;
  readonly maxOperations: number;
  readonly lease: { readonly seconds: number; readonly valid: boolean };
  readonly backchannel: 'shared' | 'dedicated' | 'down' | 'none';
  readonly persistence: 'hard' | 'soft' | 'softerr';
  /** In decimal. */
  readonly tag?: string;
  /** SET_WORKFLOW_TAG, SESSION_CTL, SEQUENCE_QUERY, FENCE_OPS and PERSIST. */
  readonly extensions: Readonly<Record<string, Support>>;
}
